package rowmq

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"slices"
)

// Topic is an entry of [Client.Topics].
type Topic struct {
	Name string    `json:"name"`
	Spec TopicSpec `json:"spec"`
}

// Group is an entry of [Client.Groups].
type Group struct {
	Name string    `json:"name"`
	Spec GroupSpec `json:"spec"`
}

// ChangeOption is a setting of a call that could discard messages.
type ChangeOption func(*changeSettings)

type changeSettings struct{ force bool }

// WithForce lets a change discard unconsumed, delayed, undecided and dead messages. Without it, such
// a change fails with [ErrNotEmpty].
func WithForce() ChangeOption { return func(s *changeSettings) { s.force = true } }

// PutTopic creates a topic or replaces its whole spec, and returns the spec as it is stored.
func (c *Client) PutTopic(ctx context.Context, topic string, spec TopicSpec) (stored TopicSpec, err error) {
	path, err := topicPath(topic, "")
	if err == nil {
		err = c.do(ctx, http.MethodPut, path, spec, &stored)
	}
	return stored, err
}

// GetTopic returns a topic's spec, or [ErrNotFound].
func (c *Client) GetTopic(ctx context.Context, topic string) (spec TopicSpec, err error) {
	path, err := topicPath(topic, "")
	if err == nil {
		err = c.do(ctx, http.MethodGet, path, nil, &spec)
	}
	return spec, err
}

// DeleteTopic deletes a topic.
func (c *Client) DeleteTopic(ctx context.Context, topic string, options ...ChangeOption) error {
	path, err := topicPath(topic, changeQuery(options))
	if err != nil {
		return err
	}
	return c.remove(ctx, http.MethodDelete, path)
}

// Topics yields every topic by name, and fetches pages as they are needed. An error ends the sequence.
func (c *Client) Topics(ctx context.Context) iter.Seq2[Topic, error] {
	return list[Topic](ctx, c, "/v1/topics", "")
}

// PutGroup creates a group or replaces its whole spec, and returns the spec as it is stored.
func (c *Client) PutGroup(
	ctx context.Context, group string, spec GroupSpec, options ...ChangeOption,
) (stored GroupSpec, err error) {
	err = c.doForGroup(ctx, http.MethodPut, group, changeQuery(options), spec, &stored)
	return stored, err
}

// GetGroup returns a group's spec, or [ErrNotFound].
func (c *Client) GetGroup(ctx context.Context, group string) (spec GroupSpec, err error) {
	err = c.doForGroup(ctx, http.MethodGet, group, "", nil, &spec)
	return spec, err
}

// DeleteGroup deletes a group.
func (c *Client) DeleteGroup(ctx context.Context, group string, options ...ChangeOption) error {
	path, err := groupPath(group, changeQuery(options))
	if err != nil {
		return err
	}
	return c.remove(ctx, http.MethodDelete, path)
}

// Groups yields every group by name, and fetches pages as they are needed. An error ends the sequence.
func (c *Client) Groups(ctx context.Context) iter.Seq2[Group, error] {
	return list[Group](ctx, c, "/v1/groups", "")
}

func changeQuery(options []ChangeOption) string {
	var settings changeSettings
	for _, option := range options {
		option(&settings)
	}
	if settings.force {
		return "?force=true"
	}
	return ""
}

func topicPath(topic, rest string) (string, error) {
	return objectPath("/v1/topics/", "topic", topic, rest)
}

func groupPath(group, rest string) (string, error) {
	return objectPath("/v1/groups/", "group", group, rest)
}

// objectPath checks a name, so that a caller's text cannot lead to another route.
func objectPath(prefix, field, name, rest string) (string, error) {
	return prefix + name + rest, checkName(field, name)
}

// do sends body as JSON unless it is nil, and decodes the answer.
func (c *Client) do(ctx context.Context, method, path string, body, answer any) (err error) {
	req := &request{method: method, path: path, answer: answer}
	if body != nil {
		if req.body, err = json.Marshal(body); err != nil {
			return invalid("request", "%v", err)
		}
	}
	if err = checkRequestSize("request", req.body); err == nil {
		_, err = c.transport.call(ctx, req)
	}
	return err
}

func (c *Client) doForGroup(ctx context.Context, method, group, rest string, body, answer any) error {
	path, err := groupPath(group, rest)
	if err != nil {
		return err
	}
	return c.do(ctx, method, path, body, answer)
}

// remove sends a request after which its object is gone.
func (c *Client) remove(ctx context.Context, method, path string) error {
	uncertain, err := c.transport.call(ctx, &request{method: method, path: path})
	if uncertain && errors.Is(err, ErrNotFound) {
		// An earlier attempt has removed the object, and its answer was lost.
		return nil
	}
	return err
}

// page is one page of any list. Each list has one of the three fields for its entries.
type page[T any] struct {
	Topics   []T    `json:"topics"`
	Groups   []T    `json:"groups"`
	Messages []T    `json:"messages"`
	Next     string `json:"next"`
}

func (p *page[T]) check() error {
	return required("list", p.Topics != nil || p.Groups != nil || p.Messages != nil)
}

// list reads every page. filter is appended to each query string.
func list[T any](ctx context.Context, c *Client, path, filter string) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for cursor := ""; ; {
			var current page[T]
			if err := c.do(ctx, http.MethodGet, fmt.Sprintf("%s?limit=%d%s%s", path, maxPage, filter, cursor), nil, &current); err != nil {
				var none T
				yield(none, err)
				return
			}
			for _, entry := range slices.Concat(current.Topics, current.Groups, current.Messages) {
				if !yield(entry, nil) {
					return
				}
			}
			if current.Next == "" {
				return
			}
			cursor = "&cursor=" + url.QueryEscape(current.Next)
		}
	}
}
