// Package rowmq makes calls to a RowMQ broker, and repeats them until it answers.
package rowmq

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	jitter "math/rand"
	"net/http"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	retryFor  = 5 * time.Minute
	shortWait = "500ms"
)

// ErrStopped means that the program was told to stop before a call was answered.
var ErrStopped = errors.New("stopped without an answer")

var (
	client    = &http.Client{Timeout: 30 * time.Second}
	transient = map[int]bool{408: true, 429: true, 502: true, 503: true, 504: true}
)

// Run runs a program. SIGTERM and Ctrl-C end its context, and interrupt no request.
func Run(main func(stopping context.Context, args []string) error) {
	stopping, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	go func() {
		<-stopping.Done()
		stop()
		fmt.Fprintln(os.Stderr, "stopping")
	}()
	if err := main(stopping, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}

// RandomID returns a text that no other call returns.
func RandomID() string {
	id := make([]byte, 16)
	if _, err := rand.Read(id); err != nil {
		panic(err)
	}
	return fmt.Sprintf("%x", id)
}

// Call decodes the JSON of the answer into answer, unless that is nil. Every attempt carries the
// same idempotency key, unless that is empty.
func Call(stopping context.Context, method, path, key string, body, answer any) error {
	deadline := time.Now().Add(retryFor)
	for backoff := 200 * time.Millisecond; ; {
		request, err := newRequest(method, path, key, body)
		if err != nil {
			return err
		}
		pause := backoff/2 + time.Duration(jitter.Int63n(int64(backoff/2)))
		response, text, err := send(request)
		if err == nil && response.StatusCode/100 == 2 {
			if answer == nil {
				return nil
			}
			return json.Unmarshal(text, answer)
		} else if err == nil {
			err = fmt.Errorf("%d %s", response.StatusCode, text)
			if !transient[response.StatusCode] {
				return err
			}
			if poll, _ := body.(map[string]any); response.StatusCode == 504 && poll["wait"] != nil {
				// A proxy has ended a long poll. The next ones are shorter too.
				poll["wait"] = shortWait
			}
			seconds, _ := strconv.Atoi(response.Header.Get("Retry-After"))
			if asked := time.Duration(seconds) * time.Second; asked > pause {
				pause = asked
			}
		}

		if pause > time.Until(deadline) {
			return err
		}
		fmt.Fprintln(os.Stderr, "retrying:", err)
		select {
		case <-stopping.Done():
			return ErrStopped
		case <-time.After(pause):
		}
		if backoff *= 2; backoff > 5*time.Second {
			backoff = 5 * time.Second
		}
	}
}

func newRequest(method, path, key string, body any) (*http.Request, error) {
	base := strings.TrimRight(os.Getenv("ROWMQ_URL"), "/")
	if base == "" {
		base = "http://127.0.0.1:7450"
	}
	encoded, err := json.Marshal(body)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequest(method, base+path, bytes.NewReader(encoded))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	if token := strings.TrimSpace(os.Getenv("ROWMQ_TOKEN")); token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	if key != "" {
		request.Header.Set("Idempotency-Key", key)
	}
	return request, nil
}

func send(request *http.Request) (*http.Response, []byte, error) {
	response, err := client.Do(request)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response, text, err
}
