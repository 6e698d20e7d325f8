package main

import (
	"encoding/json"
	"time"

	rowmq "github.com/rowmq/rowmq/sdk/go"
)

// input has the fields of every command, and of the line that finishes a call. A pointer is nil where
// the SDK's default applies.
type input struct {
	ID              json.RawMessage
	Do, Traceparent string

	URL, Token, CA, Name                      *string
	TimeoutMs, RetryForMs, DiscoverEveryMs    *millis
	Tracing                                   bool
	Topic, Group, Producer, Mode, To, Handler string

	Repairs                       []repair
	ByReason                      *string
	Messages                      []message
	Message, Body                 json.RawMessage
	IdempotencyKey                *string
	CheckAfterMs, CheckIntervalMs *millis

	Concurrency, Batch, BatchSize        *int
	Topics, IDs                          []string
	Labels                               map[string]string
	TTLMs, LeaseMs, GraceMs, UntilIdleMs *millis
	BatchWithinMs, DurationMs, BlockMs   millis
	Inbox                                *inbox

	Database            database
	Commit, Force       bool
	Partitions, Callers int

	Finish *int64
	failure
	Publish  []message
	Failures []struct {
		ID string
		failure
	}
}

type repair struct {
	ID string
	message
}

func (r repair) native() rowmq.Repair {
	native := rowmq.Repair{ID: r.ID, Headers: r.Headers}
	if r.Body != nil || r.BodyBase64 != nil {
		native.Body = r.message.native().Body
	}
	return native
}

type failure struct {
	Outcome, Reason string
	DelayMs         millis
}

type millis int64

func (m millis) duration() time.Duration { return time.Duration(m) * time.Millisecond }

type message struct {
	Topic, Key, Tag, DedupID  string
	Body                      json.RawMessage
	BodyBase64                []byte
	LookupKeys                []string
	Headers                   map[string]string
	DelayMs, TTLMs, TimeoutMs millis
	DeliverAt                 time.Time
	MaxAttempts               *int
}

func (m message) native() rowmq.Message {
	native := rowmq.Message{
		Body: m.Body, Key: m.Key, Tag: m.Tag, DedupID: m.DedupID, LookupKeys: m.LookupKeys, Headers: m.Headers,
		Delay: m.DelayMs.duration(), TTL: m.TTLMs.duration(), Timeout: m.TimeoutMs.duration(), DeliverAt: m.DeliverAt,
	}
	if m.BodyBase64 != nil {
		native.Body = m.BodyBase64
	}
	if m.MaxAttempts != nil {
		if native.MaxAttempts = *m.MaxAttempts; native.MaxAttempts == 0 {
			native.MaxAttempts = rowmq.UnlimitedAttempts
		}
	}
	return native
}

func (m message) addressed() rowmq.Addressed { return m.native().To(m.Topic) }

// options collects the SDK's options for the fields that a command has.
type options[Option any] []Option

func add[Value, Option any](list *options[Option], value *Value, option func(Value) Option) {
	if value != nil {
		*list = append(*list, option(*value))
	}
}

func (list *options[Option]) addDuration(value *millis, option func(time.Duration) Option) {
	add(list, value, func(m millis) Option { return option(m.duration()) })
}

func mapped[From, To any](values []From, convert func(From) To) []To {
	converted := make([]To, len(values))
	for i, value := range values {
		converted[i] = convert(value)
	}
	return converted
}
