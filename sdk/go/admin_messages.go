package rowmq

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"net/http"
	"time"
)

// Counts say where a group's messages stand. Delayed messages are not counted until they are due.
type Counts struct {
	// Ready wait for a consumer, or behind an earlier message of their key.
	Ready    int64 `json:"ready"`
	InFlight int64 `json:"inFlight"`
	Retrying int64 `json:"retrying"`
	Dead     int64 `json:"dead"`
	// Backlog is Ready + InFlight + Retrying.
	Backlog int64 `json:"backlog"`
	// Acked, Failed and Expired are running totals.
	Acked              int64   `json:"acked"`
	Failed             int64   `json:"failed"`
	Expired            int64   `json:"expired"`
	OldestReadySeconds float64 `json:"oldestReadySeconds"`
}

// GroupStats are a group's totals, and the same for each partition that it consumes.
type GroupStats struct {
	Counts
	Partitions []PartitionStats `json:"partitions"`
}

func (s *GroupStats) check() error { return required("partitions", s.Partitions != nil) }

// PartitionStats are a group's counts for one partition.
type PartitionStats struct {
	Counts
	Topic     string `json:"topic"`
	Partition int    `json:"partition"`
	// Consumer says whose counts these are, in a broadcast.
	Consumer string `json:"consumer"`
}

// Stats counts a group's messages by their state.
func (c *Client) Stats(ctx context.Context, group string) (stats GroupStats, err error) {
	err = c.doForGroup(ctx, http.MethodGet, group, "/stats", nil, &stats)
	return stats, err
}

// DeadLetter is a message that a group has given up on.
type DeadLetter struct {
	ID          string
	Topic       string
	Body        Body
	Key         string
	Tag         string
	Headers     map[string]string
	PublishedAt time.Time
	DeadAt      time.Time
	Attempts    int
	// Reason is that of the last failure.
	Reason string
}

// listedDeadLetter is a DeadLetter that decodes from the form of the HTTP API.
type listedDeadLetter DeadLetter

func (d *listedDeadLetter) UnmarshalJSON(data []byte) error {
	var f struct {
		messageFields
		DeadAt   time.Time `json:"deadAt"`
		Attempts int       `json:"attempts"`
		Reason   string    `json:"reason"`
	}
	if err := json.Unmarshal(data, &f); err != nil {
		return err
	}
	body, err := f.decode()
	*d = listedDeadLetter{
		ID: f.ID, Topic: f.Topic, Body: body, Key: f.Key, Tag: f.Tag, Headers: f.Headers,
		PublishedAt: f.PublishedAt, DeadAt: f.DeadAt, Attempts: f.Attempts, Reason: f.Reason,
	}
	return err
}

// DeadLetters yields a group's dead letters, and fetches pages as they are needed. An error ends the
// sequence.
func (c *Client) DeadLetters(ctx context.Context, group string) iter.Seq2[DeadLetter, error] {
	return c.deadLetters(ctx, group, "")
}

func (c *Client) deadLetters(ctx context.Context, group, filter string) iter.Seq2[DeadLetter, error] {
	return func(yield func(DeadLetter, error) bool) {
		path, err := groupPath(group, "/dead-letters")
		if err != nil {
			yield(DeadLetter{}, err)
			return
		}
		for letter, err := range list[listedDeadLetter](ctx, c, path, filter) {
			if !yield(DeadLetter(letter), err) {
				return
			}
		}
	}
}

// Replay gives up to 10,000 dead letters back to their group, with fresh attempts. It returns how
// many it has found.
func (c *Client) Replay(ctx context.Context, group string, ids ...string) (count int, err error) {
	if err := checkCount("ids", len(ids), maxBatch); err != nil || len(ids) == 0 {
		return 0, err
	}
	return c.replay(ctx, group, map[string]any{"ids": ids})
}

// ReplayAll gives all dead letters back to their group, and returns their number.
func (c *Client) ReplayAll(ctx context.Context, group string) (count int, err error) {
	return c.replay(ctx, group, map[string]any{"all": true})
}

func (c *Client) replay(ctx context.Context, group string, selection map[string]any) (int, error) {
	var answer struct {
		Count int `json:"count"`
	}
	err := c.doForGroup(ctx, http.MethodPost, group, "/dead-letters/replay", selection, &answer)
	return answer.Count, err
}

// Position is where [Client.Seek] moves a group.
type Position string

// The ends of a topic.
const (
	// Earliest is the oldest message that is stored.
	Earliest Position = "earliest"
	// Latest is the next message that is published.
	Latest Position = "latest"
)

// At returns the position of the first message that joined its topic at t or later.
func At(t time.Time) Position { return Position(t.UTC().Format(time.RFC3339Nano)) }

// SeekResult says what a seek has done to a group's backlog.
type SeekResult struct {
	BacklogBefore int64 `json:"backlogBefore"`
	BacklogAfter  int64 `json:"backlogAfter"`
}

// Seek moves a group to another position in all its topics. Every earlier receipt becomes stale.
func (c *Client) Seek(ctx context.Context, group string, to Position) (result SeekResult, err error) {
	err = c.doForGroup(ctx, http.MethodPost, group, "/seek", map[string]Position{"to": to}, &result)
	return result, err
}

// Cancel withdraws a delayed message. It reports false if the message is already due, and so is
// delivered.
func (c *Client) Cancel(ctx context.Context, messageID string) (inTime bool, err error) {
	path, err := objectPath("/v1/messages/", "id", messageID, "/cancel")
	if err == nil {
		err = c.remove(ctx, http.MethodPost, path)
	}
	if errors.Is(err, ErrConflict) {
		return false, nil
	}
	return err == nil, err
}
