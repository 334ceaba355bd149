package source

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

var testTiming = timing{
	poll:       time.Millisecond,
	refresh:    20 * time.Millisecond,
	discover:   20 * time.Millisecond,
	retry:      10 * time.Millisecond,
	giveUp:     hangLimit,
	commit:     10 * time.Millisecond,
	renew:      time.Hour,
	storeDelay: time.Hour,
	firstRead:  time.Hour,
}

// hangLimit only keeps a broken test from hanging.
const hangLimit = 30 * time.Second

const (
	live    = false
	bounded = true
)

// logBook collects a reader's log.
type logBook struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

// events returns the code of each line, or the line if it has none.
func (l *logBook) events() []string {
	var events []string
	for line := range strings.Lines(l.String()) {
		var fields struct{ Event string }
		if json.Unmarshal([]byte(line), &fields) != nil || fields.Event == "" {
			fields.Event = line
		}
		events = append(events, fields.Event)
	}
	return events
}

// client uses a reader as a pipeline does, and checks the contract as it goes.
type client struct {
	Reader
	t   *testing.T
	ctx context.Context
	log *logBook
	at  map[change.Partition]change.Position
}

func open(t *testing.T, src config.Source, isBounded bool, topics ...string) *client {
	return openAt(t, testTiming, src, isBounded, topics...)
}

func openAt(t *testing.T, p timing, src config.Source, isBounded bool, topics ...string) *client {
	ctx, cancel := context.WithTimeout(t.Context(), hangLimit)
	c := &client{t: t, ctx: ctx, log: &logBook{}, at: map[change.Partition]change.Position{}}
	log := hclog.New(&hclog.LoggerOptions{Output: c.log, JSONFormat: true})
	c.Reader = newReader(Options{Source: src, Pipeline: "p", Topics: topics, Bounded: isBounded, Log: log}, p)
	t.Cleanup(func() {
		cancel()
		c.Close()
		if t.Failed() {
			t.Log(c.log)
		}
	})
	return c
}

func (c *client) tryStart(stored ...change.Position) error {
	positions, err := c.Start(c.ctx, stored)
	for _, pos := range positions {
		c.at[pos.Partition] = pos
	}
	return err
}

func (c *client) start(stored ...change.Position) *client {
	c.t.Helper()
	must(c.t, c.tryStart(stored...))
	return c
}

// next returns a copy of the next chunk's messages, and releases the chunk.
func (c *client) next() ([]change.Message, error) {
	c.t.Helper()
	chunk, err := c.Read(c.ctx)
	if err != nil {
		return nil, err
	}
	defer chunk.Release()
	pos, known := c.at[chunk.End.Partition]
	if !known && len(chunk.Messages) > 0 {
		c.t.Errorf("%v has messages before it was announced", chunk.End.Partition)
	}
	offset, size := pos.Offset, 0
	messages := slices.Clone(chunk.Messages)
	for i := range messages {
		m := &messages[i]
		if m.Offset < offset || m.Next <= m.Offset {
			c.t.Errorf("a message spans %d to %d, after position %d", m.Offset, m.Next, offset)
		}
		offset, size = m.Next, size+len(m.Key)+len(m.Value)
		m.Key, m.Value, m.Headers = bytes.Clone(m.Key), bytes.Clone(m.Value), slices.Clone(m.Headers)
		for j := range m.Headers {
			m.Headers[j].Value = bytes.Clone(m.Headers[j].Value)
		}
	}
	if chunk.End.Offset < offset || chunk.End.Identity == "" {
		c.t.Errorf("a chunk ends at %+v, after position %d", chunk.End, offset)
	}
	if len(messages) > 1 && size > chunkBytes || len(messages) > chunkMessages {
		c.t.Errorf("a chunk has %d messages and %d bytes", len(messages), size)
	}
	c.at[chunk.End.Partition] = chunk.End
	return messages, nil
}

// readUntil reads while done says no.
func (c *client) readUntil(done func(got []change.Message) bool) []change.Message {
	c.t.Helper()
	var got []change.Message
	for !done(got) {
		messages, err := c.next()
		must(c.t, err)
		got = append(got, messages...)
	}
	return got
}

func (c *client) read(n int) []change.Message {
	c.t.Helper()
	return c.readUntil(func(got []change.Message) bool { return len(got) >= n })
}

// readToError returns the messages before the reader's first error.
func (c *client) readToError() (got []change.Message, err error) {
	c.t.Helper()
	for err == nil {
		var messages []change.Message
		messages, err = c.next()
		got = append(got, messages...)
	}
	return got, err
}

func (c *client) readAll() []change.Message {
	c.t.Helper()
	got, err := c.readToError()
	if !errors.Is(err, io.EOF) {
		c.t.Fatalf("a bounded read ended with %v", err)
	}
	return got
}

func (c *client) positions() []change.Position {
	return slices.SortedFunc(maps.Values(c.at), func(a, b change.Position) int { return comparePartitions(a.Partition, b.Partition) })
}

func (c *client) lag() (lag int64) {
	for p, end := range c.Ends() {
		lag += end - c.at[p].Offset
	}
	return lag
}

func (c *client) eventually(what string, holds func() bool) {
	c.t.Helper()
	for !holds() {
		if sleep(c.ctx, time.Millisecond) != nil {
			c.t.Fatalf("never happened: %s", what)
		}
	}
}

// awaitEvents waits until the log holds exactly these events.
func (c *client) awaitEvents(want ...string) {
	c.t.Helper()
	c.eventually(fmt.Sprint("the events ", want), func() bool { return slices.Equal(c.log.events(), want) })
}

// endOf reads a source to its end and returns the positions there.
func endOf(t *testing.T, src config.Source, topics ...string) []change.Position {
	t.Helper()
	c := open(t, src, bounded, topics...).start()
	c.readAll()
	return c.positions()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got the error %v, want one with %q", err, part)
		}
	}
}

func wantLost(t *testing.T, err error, reason string) {
	t.Helper()
	if !errors.As(err, new(*LostError)) {
		t.Fatalf("got the error %v, want a LostError", err)
	}
	wantError(t, err, reason)
}

func values(messages []change.Message) []string {
	var out []string
	for _, m := range messages {
		out = append(out, string(m.Value))
	}
	return out
}

func wantValues(t *testing.T, messages []change.Message, want ...string) {
	t.Helper()
	if got := values(messages); !slices.Equal(got, want) {
		t.Fatalf("got %d values %.40q, want %d %.40q", len(got), got[:min(len(got), 10)], len(want), want[:min(len(want), 10)])
	}
}

// numbered returns distinct values of about size bytes.
func numbered(from, to, size int) []string {
	var out []string
	for i := from; i < to; i++ {
		out = append(out, fmt.Sprintf(`{"n":%d,"pad":"%s"}`, i, strings.Repeat("x", size)))
	}
	return out
}

func publish(t testing.TB, b brokertest.Broker, topic string, values ...string) {
	t.Helper()
	records := make([]brokertest.Record, len(values))
	for i, v := range values {
		records[i].Value = []byte(v)
	}
	b.Publish(t, topic, records...)
}

// folder makes a directory of files look like a broker.
type folder string

func newFolder(t testing.TB, names ...string) folder {
	d := folder(t.TempDir())
	for _, name := range names {
		d.write(t, name, "")
	}
	return d
}

func (d folder) Source() config.Source {
	return config.Source{Kind: config.File, Name: "main", Dir: string(d)}
}

func (d folder) SourceHCL(name string) string { return fmt.Sprintf("source \"file\" %q {}\n", name) }

func (d folder) Publish(t testing.TB, name string, records ...brokertest.Record) {
	var lines []byte
	for _, r := range records {
		lines = append(append(lines, r.Value...), '\n')
	}
	d.append(t, name, string(lines))
}

func (d folder) path(name string) string { return filepath.Join(string(d), name) }

func (d folder) write(t testing.TB, name, content string) {
	must(t, os.WriteFile(d.path(name), []byte(content), 0o600))
}

func (d folder) append(t testing.TB, name, content string) {
	f, err := os.OpenFile(d.path(name), os.O_APPEND|os.O_WRONLY, 0)
	must(t, err)
	_, err = f.WriteString(content)
	must(t, errors.Join(err, f.Close()))
}
