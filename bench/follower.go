package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/ingestd/ingestd/internal/servers"
)

// A follower is a contestant that keeps a loaded table current from a feed.
type follower interface {
	processes() []*servers.Process
	// awaitOffset returns once a message of the feed is committed and can be read.
	awaitOffset(ctx context.Context, partition int32, offset int64) error
	// finish checks the table and stops.
	finish(ctx context.Context, want digest) error
	kill()
}

// followingDaemon is ingestd as a follower.
type followingDaemon struct {
	*daemon
	topic  string
	api    listeners
	client *http.Client
}

func followWithIngestd(ctx context.Context, b *benchmark, events int, f *feed) (follower, error) {
	from, err := b.loaded(ctx, ingestd(productName, setup{}), events)
	if err != nil {
		return nil, err
	}
	t, api, err := from.clone(ctx, "follower", setup{}, f.topic)
	if err != nil {
		return nil, err
	}
	return t.startFollower(ctx, f, api, t.profileFlags()...)
}

func (t *trial) startFollower(ctx context.Context, f *feed, api listeners, flags ...string) (*followingDaemon, error) {
	d, err := t.startDaemon(ctx, flags...)
	if err != nil {
		return nil, err
	}
	return &followingDaemon{daemon: d, topic: f.topic, api: api, client: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 1000}}}, nil
}

func (d *followingDaemon) processes() []*servers.Process { return []*servers.Process{d.Process} }

// awaitOffset reads a row by its key, and has that wait for the offset.
func (d *followingDaemon) awaitOffset(ctx context.Context, partition int32, offset int64) error {
	url := fmt.Sprintf("http://%s/v1/tables/orders/rows?key=%d&wait=%s:%d:%d", d.api.http, d.trial.topic.sample[0].ID, d.topic, partition, offset)
	_, err := request(ctx, d.client, http.MethodGet, url, nil)
	return err
}

func (d *followingDaemon) kill() {
	d.client.CloseIdleConnections()
	d.Kill()
}

// commitLog follows a peer that prints a partition and its next offset, on a line, after each commit.
type commitLog struct {
	mu sync.Mutex
	// next and waiting are by partition.
	next    map[int32]int64
	waiting map[int32][]offsetWaiter
	ended   chan struct{}
}

type offsetWaiter struct {
	offset    int64
	committed chan struct{}
}

// readCommits reads the lines until they end.
func readCommits(lines *bufio.Scanner) *commitLog {
	l := &commitLog{next: map[int32]int64{}, waiting: map[int32][]offsetWaiter{}, ended: make(chan struct{})}
	go func() {
		defer close(l.ended)
		for lines.Scan() {
			var partition int32
			var next int64
			if _, err := fmt.Sscan(lines.Text(), &partition, &next); err != nil {
				return
			}
			l.advance(partition, next)
		}
	}()
	return l
}

func (l *commitLog) advance(partition int32, next int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.next[partition] = next
	var still []offsetWaiter
	for _, w := range l.waiting[partition] {
		if w.offset < next {
			close(w.committed)
		} else {
			still = append(still, w)
		}
	}
	l.waiting[partition] = still
}

func (l *commitLog) awaitOffset(ctx context.Context, partition int32, offset int64) error {
	w := offsetWaiter{offset, make(chan struct{})}
	l.mu.Lock()
	if offset < l.next[partition] {
		close(w.committed)
	} else {
		l.waiting[partition] = append(l.waiting[partition], w)
	}
	l.mu.Unlock()
	select {
	case <-w.committed:
		return nil
	case <-l.ended:
		return errors.New("it has stopped reporting its commits; its log says why")
	case <-ctx.Done():
		return ctx.Err()
	}
}
