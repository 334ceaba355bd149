package main

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// toNATS creates a stream on disk that has the name of its one subject.
func (b *benchmark) toNATS(ctx context.Context, subject string) (*publisher, error) {
	if b.nats == nil {
		if err := b.startNATS(); err != nil {
			return nil, err
		}
	}
	conn, err := nats.Connect(b.nats.ClientURL())
	if err != nil {
		return nil, err
	}
	js, err := jetstream.New(conn)
	if err == nil {
		_, err = js.CreateStream(ctx, jetstream.StreamConfig{Name: subject, Subjects: []string{subject}})
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	// Only one message in ackEvery waits for an acknowledgement. A lost one shows when the table is checked.
	const ackEvery = 2000
	sent := 0
	var sendErr error
	return &publisher{
		send: func(_ string, _, value []byte) {
			if sendErr != nil {
				return
			}
			sent++
			if sent%ackEvery == 0 {
				_, sendErr = js.Publish(ctx, subject, value)
			} else {
				sendErr = conn.Publish(subject, value)
			}
		},
		flush: func() error {
			defer conn.Close()
			if sendErr != nil {
				return sendErr
			}
			return awaitStored(ctx, js, subject, sent)
		},
	}, nil
}

// startNATS runs a server in this process until the end of the run.
func (b *benchmark) startNATS() error {
	s, err := server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, JetStream: true, StoreDir: filepath.Join(b.dir, "nats"), NoLog: true, NoSigs: true,
	})
	if err != nil {
		return err
	}
	s.Start()
	b.addCleanup(s.Shutdown)
	if !s.ReadyForConnections(waitTimeout) {
		return errors.New("the NATS server did not start")
	}
	b.nats = s
	return nil
}

// awaitStored returns once a stream holds the given number of messages.
func awaitStored(ctx context.Context, js jetstream.JetStream, name string, messages int) error {
	deadline := time.Now().Add(waitTimeout)
	for {
		stream, err := js.Stream(ctx, name)
		switch {
		case err == nil && stream.CachedInfo().State.Msgs == uint64(messages):
			return nil
		case time.Now().After(deadline):
			return errors.New("NATS has not stored all the messages")
		case err != nil:
			return err
		}
		time.Sleep(pollPause)
	}
}
