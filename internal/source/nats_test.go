package source

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/change"
)

func recreateStream(t *testing.T, b *brokertest.NATSBroker, config jetstream.StreamConfig) {
	must(t, b.JetStream.DeleteStream(t.Context(), brokertest.Stream))
	config.Name = brokertest.Stream
	_, err := b.JetStream.CreateStream(t.Context(), config)
	must(t, err)
}

// publishNames sends each subject a message that holds its name.
func publishNames(t *testing.T, b brokertest.Broker, subjects ...string) {
	for _, subject := range subjects {
		publish(t, b, subject, subject)
	}
}

func TestNATSMessageFields(t *testing.T) {
	b := brokertest.StartNATS(t, "a.*")
	_, err := b.JetStream.PublishMsg(t.Context(), &nats.Msg{Subject: "a.x", Header: nats.Header{"z": {"1", "2"}, "h": {"v"}}})
	must(t, err)
	stored, err := b.Stream(t).GetMsg(t.Context(), 1)
	must(t, err)
	c := open(t, b.Source(), bounded, "a.*").start()
	want := []change.Message{{
		Topic: "a.x", Offset: 1, Next: 2, ResumeToken: timeToken(stored.Time), Time: stored.Time.UnixMilli(),
		Headers: []change.Header{{Name: "h", Value: []byte("v")}, {Name: "z", Value: []byte("1")}, {Name: "z", Value: []byte("2")}},
	}}
	if got := c.readAll(); !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v\nwant %+v", got, want)
	}
	if p := c.positions()[0].Partition; p != (change.Partition{Topic: brokertest.Stream}) {
		t.Fatalf("partition %v", p)
	}
	c.Close()
	if n := b.Stream(t).CachedInfo().State.Consumers; n != 0 {
		t.Fatalf("%d consumers are left on the server", n)
	}
}

func TestNATSOverlappingSubjectsDeliverOnce(t *testing.T) {
	b := brokertest.NATS(t, "s.>")
	publishNames(t, b, "s.a.x", "s.b.x", "s.b.y", "s.a.y", "s.c")
	wantValues(t, open(t, b.Source(), bounded, "s.a.*", "s.*.x", "s.a.x").start().readAll(), "s.a.x", "s.b.x", "s.a.y")
}

func TestNATSHarmlessGaps(t *testing.T) {
	b := brokertest.StartNATS(t, "a", "b")
	publish(t, b, "a", "1", "2", "3")
	publishNames(t, b, "b")
	publish(t, b, "a", "5", "6")
	must(t, b.Stream(t).DeleteMsg(t.Context(), 2))
	must(t, b.Stream(t).DeleteMsg(t.Context(), 6))
	c := open(t, b.Source(), bounded, "a").start()
	if wantValues(t, c.readAll(), "1", "3", "5"); c.lag() != 0 {
		t.Fatalf("lag %d", c.lag())
	}

	// An idle pipeline keeps up with the other subjects, so their expiry is not its loss.
	c = open(t, b.Source(), live, "a").start(c.positions()...)
	publishNames(t, b, "b", "b")
	wantValues(t, c.readUntil(func([]change.Message) bool { return c.positions()[0].Offset == 9 }))
	must(t, b.Stream(t).Purge(t.Context()))
	publish(t, b, "a", "9")
	wantValues(t, open(t, b.Source(), bounded, "a").start(c.positions()...).readAll(), "9")
	wantValues(t, c.read(1), "9")
}

// Each case does its damage behind a reader that has read sequences 1 and 2.
func TestNATSLostPositions(t *testing.T) {
	for name, tc := range map[string]struct {
		damage func(t *testing.T, b *brokertest.NATSBroker)
		reason string
	}{
		"recreated stream": {reason: "another stream of the same name", damage: func(t *testing.T, b *brokertest.NATSBroker) {
			recreateStream(t, b, jetstream.StreamConfig{Subjects: []string{"a"}})
			publish(t, b, "a", "x", "y", "z")
		}},
		"recreated and empty": {reason: "another stream of the same name", damage: func(t *testing.T, b *brokertest.NATSBroker) {
			recreateStream(t, b, jetstream.StreamConfig{Subjects: []string{"a"}})
		}},
		"recreated and trimmed": {reason: "another stream of the same name", damage: func(t *testing.T, b *brokertest.NATSBroker) {
			recreateStream(t, b, jetstream.StreamConfig{Subjects: []string{"a"}, MaxMsgs: 1})
			publish(t, b, "a", "x", "y", "z")
		}},
		"expired during a restart": {reason: "expired", damage: func(t *testing.T, b *brokertest.NATSBroker) {
			b.Restart(t)
			publish(t, b, "a", "y", "z")
			must(t, b.Stream(t).Purge(t.Context(), jetstream.WithPurgeKeep(1)))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			b := brokertest.StartNATS(t, "a", "b")
			publish(t, b, "a", "1", "2")
			c := open(t, b.Source(), live, "a").start()
			c.read(2)
			tc.damage(t, b)
			got, err := c.readToError()
			wantValues(t, got)
			wantLost(t, err, tc.reason)
			wantLost(t, open(t, b.Source(), live, "a").tryStart(c.positions()...), tc.reason)
		})
	}
}

// A server that loses its last writes in a power cut gives their sequences out again.
func TestNATSRewrittenStream(t *testing.T) {
	b := brokertest.StartNATS(t, "a")
	publish(t, b, "a", "1")
	rollBack := b.Snapshot(t)
	publish(t, b, "a", "2")
	c := open(t, b.Source(), live, "a").start()
	c.read(2)

	rollBack()
	wantLost(t, open(t, b.Source(), live, "a").tryStart(c.positions()...), "shrunk")
	publish(t, b, "a", "y", "z")
	wantLost(t, open(t, b.Source(), live, "a").tryStart(c.positions()...), "written again")
	got, err := c.readToError()
	wantValues(t, got)
	wantLost(t, err, "written again")
}

func TestNATSChangedSubjects(t *testing.T) {
	b := brokertest.NATS(t, "s.*", "t.*")
	publishNames(t, b, "s.a", "t.old", "s.a")
	stored := endOf(t, b.Source(), "s.a")
	publishNames(t, b, "s.new", "s.a")

	c := open(t, b.Source(), bounded, "s.*").start(stored...)
	wantValues(t, c.readAll(), "s.new", "s.a")
	wantValues(t, open(t, b.Source(), bounded, "s.*").start(c.positions()...).readAll())
	wantValues(t, open(t, b.Source(), bounded, "s.new").start(c.positions()...).readAll())
	wantLost(t, open(t, b.Source(), live, "s.a", "t.*").tryStart(stored...), `the subject "t.*" was added`)
}

func TestNATSStreamThatCannotServe(t *testing.T) {
	b := brokertest.StartNATS(t, "s.*")
	wantError(t, open(t, b.Source(), live, "s.a.b").tryStart(), `cannot carry the subject "s.a.b": its subjects are s.*`)
	wantError(t, open(t, b.Source(), live, "s..a").tryStart(), "not a valid NATS subject")
	recreateStream(t, b, jetstream.StreamConfig{Subjects: []string{"a"}, Retention: jetstream.WorkQueuePolicy})
	wantError(t, open(t, b.Source(), live, "a").tryStart(), "workqueue retention")
}

func TestNATSMissingStream(t *testing.T) {
	b := brokertest.StartNATS(t, "other")
	src := b.Source()
	src.Stream = "LATE"
	wantError(t, open(t, src, bounded, "a").tryStart(), `source "main" has no stream "LATE"`)

	c := open(t, src, live, "a")
	started := make(chan error)
	go func() { started <- c.tryStart() }()
	c.awaitEvents("topic_missing")
	_, err := b.JetStream.CreateStream(t.Context(), jetstream.StreamConfig{Name: "LATE", Subjects: []string{"a"}})
	must(t, err)
	must(t, <-started)
	publish(t, b, "a", "1")
	wantValues(t, c.read(1), "1")
	c.awaitEvents("topic_missing", "topic_found")
}

func TestNATSGoesAwayAndComesBack(t *testing.T) {
	b := brokertest.StartNATS(t, "a")
	src := b.Source()
	src.URL = strings.Replace(src.URL, "//", "//user:hunter2@", 1)
	want := numbered(0, 12000, 650)
	publish(t, b, "a", want...)
	c := open(t, src, live, "a").start()
	got := c.read(1)
	// A change of its settings leaves it the same stream.
	_, err := b.JetStream.UpdateStream(t.Context(), jetstream.StreamConfig{Name: src.Stream, Subjects: []string{"a", "b"}, AllowDirect: true})
	must(t, err)

	b.Stop()
	c.awaitEvents("source_down")
	hasty := testTiming
	hasty.giveUp = 50 * time.Millisecond
	err = openAt(t, hasty, src, bounded, "a").tryStart()
	wantError(t, err, `source "main" has been out of reach`)

	b.Restart(t)
	c.awaitEvents("source_down", "source_up")
	wantValues(t, append(got, c.read(len(want)-len(got))...), want...)
	if text := fmt.Sprint(err, c.log); strings.Contains(text, "hunter2") {
		t.Fatalf("the password shows in %s", text)
	}
}

func TestNATSBadURLKeepsItsPassword(t *testing.T) {
	src := brokertest.NATS(t, "a").Source()
	for _, password := range []string{"hunter2%zz", "hunter2/x", "1/hunter2", "hunter2,x", "hunter2 x"} {
		bad := src
		bad.URL = strings.Replace(src.URL, "//", "//127.0.0.1:"+password+"@", 1)
		err := open(t, bad, live, "a").tryStart()
		if wantError(t, err, "percent-encode"); strings.Contains(err.Error(), "hunter2") {
			t.Fatalf("the password shows in %v", err)
		}
	}
}

// TestSubjectPatterns checks covers and overlap against their definitions, on
// every pattern of up to three tokens.
func TestSubjectPatterns(t *testing.T) {
	spell := func(length int, tokens ...string) []string {
		all := tokens
		for i := 0; strings.Count(all[i], ".") < length-1; i++ {
			for _, token := range tokens {
				all = append(all, all[i]+"."+token)
			}
		}
		return all
	}
	matches := func(pattern, subject string) bool {
		p, s := strings.Split(pattern, "."), strings.Split(subject, ".")
		for len(p) > 0 && len(s) > 0 && (p[0] == "*" || p[0] == s[0]) {
			p, s = p[1:], s[1:]
		}
		return len(p) == 0 && len(s) == 0 || len(p) > 0 && len(s) > 0 && p[0] == ">"
	}
	patterns, subjects := spell(3, "a", "b", "*", ">"), spell(4, "a", "b", "c")
	for _, x := range patterns {
		for _, y := range patterns {
			if !validSubject(x) || !validSubject(y) {
				continue
			}
			all, some := true, false
			for _, s := range subjects {
				if matches(y, s) {
					all, some = all && matches(x, s), some || matches(x, s)
				}
			}
			if covers(x, y) != all || overlap(x, y) != some {
				t.Errorf("%q and %q: covers %v, overlap %v", x, y, covers(x, y), overlap(x, y))
			}
		}
	}
}
