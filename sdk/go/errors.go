package rowmq

import (
	"errors"
	"fmt"
	"net/http"
)

// ErrClosed is the error of a call on a client that is closed.
var ErrClosed = errors.New("rowmq: the client is closed")

// InvalidError says that an argument or a setting is wrong. Nothing was sent.
type InvalidError struct {
	// Field is the path of the value at fault, as the HTTP API names it.
	Field  string
	Reason string
}

func (e *InvalidError) Error() string { return "rowmq: " + e.Field + ": " + e.Reason }

func invalid(field, format string, args ...any) error {
	return &InvalidError{Field: field, Reason: fmt.Sprintf(format, args...)}
}

// RefusedError is a broker's refusal of a request. It wraps its [Code].
type RefusedError struct {
	// Status is the HTTP status.
	Status int `json:"status"`
	// Code may be one that a newer broker has added.
	Code Code `json:"code"`
	// Detail tells a person what is wrong.
	Detail string `json:"detail"`
	// Field is the path of the value at fault, if there is one.
	Field string `json:"field"`
}

func (e *RefusedError) Error() string { return fmt.Sprintf("rowmq: %s (%s)", e.Detail, string(e.Code)) }

// Unwrap returns the code.
func (e *RefusedError) Unwrap() error { return e.Code }

// Code is the stable reason for a refusal. Test for one with errors.Is(err, rowmq.ErrNotFound).
type Code string

// The codes on which applications commonly branch. The HTTP API's reference lists all codes.
const (
	ErrUnauthorized        Code = "unauthorized"
	ErrForbidden           Code = "forbidden"
	ErrNotFound            Code = "not_found"
	ErrImmutable           Code = "immutable"
	ErrConflict            Code = "conflict"
	ErrManaged             Code = "managed"
	ErrNotEmpty            Code = "not_empty"
	ErrStaleReceipt        Code = "stale_receipt"
	ErrAlreadyDecided      Code = "already_decided"
	ErrPreconditionFailed  Code = "precondition_failed"
	ErrTooLarge            Code = "too_large"
	ErrIdempotencyMismatch Code = "idempotency_mismatch"
	ErrOverloaded          Code = "overloaded"
	ErrBacklogFull         Code = "backlog_full"
	ErrUnavailable         Code = "unavailable"
)

func (c Code) Error() string { return string(c) }

// UnreachableError says that no answer arrived.
type UnreachableError struct {
	// URL is the broker that was tried last.
	URL string
	// Err is the network's error.
	Err error
}

func (e *UnreachableError) Error() string {
	return fmt.Sprintf("rowmq: cannot reach %s: %v", e.URL, e.Err)
}

// Unwrap returns the network's error.
func (e *UnreachableError) Unwrap() error { return e.Err }

// UnexpectedError says that an answer did not come from a broker. It may come from a proxy, or the
// URL may be wrong.
type UnexpectedError struct {
	// URL is the broker that was tried last.
	URL string
	// Status is the HTTP status.
	Status int
	Reason string
}

func (e *UnexpectedError) Error() string {
	return fmt.Sprintf("rowmq: %s does not answer as a broker (status %d): %s", e.URL, e.Status, e.Reason)
}

// OutcomeUnknownError says that a publish failed after an attempt that may have been committed.
// After any other error, a publish has stored nothing. It wraps the last failure, so test for it
// before the other types.
type OutcomeUnknownError struct {
	Err error
}

func (e *OutcomeUnknownError) Error() string {
	return fmt.Sprintf("%v; the messages may or may not be stored", e.Err)
}

// Unwrap returns the last failure.
func (e *OutcomeUnknownError) Unwrap() error { return e.Err }

// IsTransient reports whether the call that returned err may succeed later. The client has already
// retried it for as long as [WithRetryFor] allows.
func IsTransient(err error) bool {
	switch statusOf(err) {
	case http.StatusRequestTimeout, http.StatusTooManyRequests,
		http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	}
	return as[*UnreachableError](err) != nil
}

// isFatal reports whether no retry can help, as with a revoked token or a deleted group. An answer
// that is no broker's does not count, because proxies give all kinds of answers during an outage.
func isFatal(err error) bool {
	if refusal := as[*RefusedError](err); refusal != nil {
		return refusal.Status < http.StatusInternalServerError && !IsTransient(err)
	}
	return as[*InvalidError](err) != nil || errors.Is(err, ErrClosed)
}

// isContentError reports whether a request was refused for what it holds, and was not stored.
func isContentError(err error) bool {
	return as[*OutcomeUnknownError](err) == nil && (isTooLarge(err) || errors.Is(err, Code("invalid")))
}

// isTooLarge also counts a proxy's answer, because a proxy may have a size limit of its own.
func isTooLarge(err error) bool { return statusOf(err) == http.StatusRequestEntityTooLarge }

// statusOf returns the HTTP status behind err, or 0 if there was no answer.
func statusOf(err error) int {
	if refusal := as[*RefusedError](err); refusal != nil {
		return refusal.Status
	}
	if unexpected := as[*UnexpectedError](err); unexpected != nil {
		return unexpected.Status
	}
	return 0
}

// as returns the first error of type E in err's tree, or nil.
func as[E error](err error) (target E) {
	errors.As(err, &target)
	return target
}
