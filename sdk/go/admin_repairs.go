package rowmq

import (
	"context"
	"fmt"
	"iter"
	"net/http"
	"net/url"
)

// Repair changes a dead letter for [Client.Repair]. What is nil stays as it is.
type Repair struct {
	ID string
	// Body takes what the Body of a [Message] takes. For JSON's null, use json.RawMessage("null").
	Body any
	// Headers replace all headers, so an empty map removes them.
	Headers map[string]string
}

// RepairResult says what [Client.Repair] has done.
type RepairResult struct {
	// Count is how many dead letters were given back.
	Count int `json:"count"`
	// Missing are the ids that were not dead. Nothing was done with them.
	Missing []string `json:"missing"`
}

// DeadLettersByReason is like [Client.DeadLetters], and yields only those with exactly this reason.
// An empty reason selects those that were given none.
func (c *Client) DeadLettersByReason(ctx context.Context, group, reason string) iter.Seq2[DeadLetter, error] {
	return c.deadLetters(ctx, group, "&reason="+url.QueryEscape(reason))
}

// ReplayByReason gives back the dead letters with exactly this reason, and returns their number.
func (c *Client) ReplayByReason(ctx context.Context, group, reason string) (count int, err error) {
	return c.replay(ctx, group, map[string]any{"all": true, "reason": reason})
}

// Repair changes up to 1,000 dead letters and gives them back. Only this group gets the changes.
func (c *Client) Repair(ctx context.Context, group string, repairs ...Repair) (result RepairResult, err error) {
	path, err := groupPath(group, "/dead-letters/replay")
	if err != nil || len(repairs) == 0 {
		return result, err
	}
	body, err := encodeRepairs(repairs)
	if err == nil {
		_, err = c.transport.call(ctx, &request{method: http.MethodPost, path: path, body: body, answer: &result})
	}
	return result, err
}

// encodeRepairs does not use json.Marshal, which would change the bytes of a JSON body.
func encodeRepairs(repairs []Repair) ([]byte, error) {
	if err := checkCount("repairs", len(repairs), maxPage); err != nil {
		return nil, err
	}
	encoded := []byte(`{"messages":[`)
	for i, repair := range repairs {
		if err := checkName(fmt.Sprintf("repairs[%d].id", i), repair.ID); err != nil {
			return nil, err
		}
		if err := checkMap(fmt.Sprintf("repairs[%d].headers", i), repair.Headers); err != nil {
			return nil, err
		}
		if i > 0 {
			encoded = append(encoded, ',')
		}
		object := beginObject(encoded)
		object.text("id", repair.ID)
		if repair.Body != nil {
			body, err := NewBody(repair.Body)
			if err != nil {
				return nil, err
			}
			object.body(body)
		}
		if repair.Headers != nil && len(repair.Headers) == 0 {
			object.buffer = append(object.member("headers"), "{}"...)
		}
		object.textMap("headers", repair.Headers)
		encoded = object.end()
	}
	encoded = append(encoded, "]}"...)
	return encoded, checkRequestSize("repairs", encoded)
}

// PauseGroup stops a group's deliveries until [Client.ResumeGroup]. It works on a managed group, and
// no change of the spec ends it.
func (c *Client) PauseGroup(ctx context.Context, group string) error {
	return c.doForGroup(ctx, http.MethodPost, group, "/pause", nil, nil)
}

// ResumeGroup lets a paused group go on.
func (c *Client) ResumeGroup(ctx context.Context, group string) error {
	return c.doForGroup(ctx, http.MethodPost, group, "/resume", nil, nil)
}
