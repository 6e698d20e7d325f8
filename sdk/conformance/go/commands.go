package main

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"

	rowmq "github.com/rowmq/rowmq/sdk/go"
)

func (d *driver) run(ctx context.Context, c *input) (any, error) {
	switch c.Do {
	case "connect":
		return nil, d.connect(c)
	case "urls":
		return d.client.URLs(), nil
	case "publish":
		pending := mapped(c.Messages, func(m message) *rowmq.Pending {
			return d.client.PublishAsync(ctx, c.Topic, m.native())
		})
		return mapped(pending, func(p *rowmq.Pending) object { return outcome(p.Wait(ctx)) }), nil
	case "publishBatch":
		var settings options[rowmq.BatchOption]
		add(&settings, c.IdempotencyKey, rowmq.WithIdempotencyKey)
		ids, err := d.client.PublishBatch(ctx, c.Topic, mapped(c.Messages, message.native), settings...)
		return append([]string{}, ids...), err
	case "transact":
		var settings options[rowmq.TransactOption]
		settings.addDuration(c.CheckAfterMs, rowmq.WithCheckAfter)
		settings.addDuration(c.CheckIntervalMs, rowmq.WithCheckInterval)
		return d.client.Transact(ctx, c.Producer, mapped(c.Messages, message.addressed), d.calls.decide, settings...)
	case "check":
		return nil, d.client.AnswerChecks(ctx, c.Producer, func(ctx context.Context, t rowmq.Transaction) (rowmq.Decision, error) {
			return d.calls.decide(ctx, t.ID)
		})
	case "consume":
		return d.consume(ctx, c)
	case "outbox":
		return nil, addToOutbox(ctx, c)
	case "measure":
		return d.measure(ctx, c)
	case "measurePlain":
		return measurePlain(c)
	default:
		return d.administer(ctx, c)
	}
}

func (d *driver) connect(c *input) (err error) {
	if c.Tracing {
		startTracing()
	}
	var settings options[rowmq.Option]
	add(&settings, c.URL, rowmq.WithURL)
	add(&settings, c.Token, rowmq.WithToken)
	add(&settings, c.CA, rowmq.WithCA)
	add(&settings, c.Name, rowmq.WithName)
	settings.addDuration(c.TimeoutMs, rowmq.WithTimeout)
	settings.addDuration(c.RetryForMs, rowmq.WithRetryFor)
	settings.addDuration(c.DiscoverEveryMs, rowmq.WithDiscoverEvery)
	d.client, err = rowmq.NewClient(settings...)
	return err
}

func (d *driver) administer(ctx context.Context, c *input) (any, error) {
	var force []rowmq.ChangeOption
	if c.Force {
		force = append(force, rowmq.WithForce())
	}
	switch c.Do {
	case "putTopic":
		stored, err := d.client.PutTopic(ctx, *c.Name, rowmq.TopicSpec{Partitions: c.Partitions})
		return stored.Partitions, err
	case "putGroup":
		spec := rowmq.GroupSpec{Subscriptions: []rowmq.Subscription{{Topic: c.Topic}}, Mode: rowmq.Mode(c.Mode)}
		if c.LeaseMs != nil {
			spec.Lease = c.LeaseMs.duration()
		}
		_, err := d.client.PutGroup(ctx, *c.Name, spec)
		return nil, err
	case "pauseGroup":
		return nil, d.client.PauseGroup(ctx, *c.Name)
	case "resumeGroup":
		return nil, d.client.ResumeGroup(ctx, *c.Name)
	case "changeGroup":
		spec, err := d.client.GetGroup(ctx, *c.Name)
		if spec.Paused = true; err == nil {
			_, err = d.client.PutGroup(ctx, *c.Name, spec)
		}
		return nil, err
	case "topics":
		return collect(d.client.Topics(ctx), func(topic rowmq.Topic) any { return topic.Name })
	case "groups":
		return collect(d.client.Groups(ctx), func(group rowmq.Group) any { return group.Name })
	case "deleteTopic":
		return nil, d.client.DeleteTopic(ctx, *c.Name, force...)
	case "deleteGroup":
		return nil, d.client.DeleteGroup(ctx, *c.Name, force...)
	case "stats":
		s, err := d.client.Stats(ctx, c.Group)
		return object{"ready": s.Ready, "inFlight": s.InFlight, "retrying": s.Retrying, "dead": s.Dead, "backlog": s.Backlog}, err
	case "deadLetters":
		letters := d.client.DeadLetters(ctx, c.Group)
		if c.ByReason != nil {
			letters = d.client.DeadLettersByReason(ctx, c.Group, *c.ByReason)
		}
		return collect(letters, func(letter rowmq.DeadLetter) any {
			return object{"id": letter.ID, "reason": letter.Reason}
		})
	case "replay":
		if c.ByReason != nil {
			return d.client.ReplayByReason(ctx, c.Group, *c.ByReason)
		}
		return d.client.Replay(ctx, c.Group, c.IDs...)
	case "repair":
		return d.client.Repair(ctx, c.Group, mapped(c.Repairs, repair.native)...)
	case "seek":
		result, err := d.client.Seek(ctx, c.Group, rowmq.Position(c.To))
		return result.BacklogAfter, err
	case "cancel":
		var id string
		if err := json.Unmarshal(c.Message, &id); err != nil {
			return nil, err
		}
		return d.client.Cancel(ctx, id)
	default:
		return nil, fmt.Errorf("unknown command %q", c.Do)
	}
}

func collect[Entry any](entries iter.Seq2[Entry, error], describe func(Entry) any) ([]any, error) {
	all := []any{}
	for entry, err := range entries {
		if err != nil {
			return nil, err
		}
		all = append(all, describe(entry))
	}
	return all, nil
}
