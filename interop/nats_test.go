//go:build interop && linux

package interop

import (
	"fmt"
	"os/exec"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

var natsURL shared[string]

func natsServer(t *testing.T) string {
	t.Helper()
	return natsURL.get(t, func() string {
		binary := goBuild(t, "nats-server", "github.com/nats-io/nats-server/v2")
		address := freeAddress(t)
		server := start(t, "nats", exec.Command(binary, "--addr", "127.0.0.1", "--port", portOf(address), "--jetstream", "--store_dir", folder(t, "nats")))
		url := "nats://" + address
		server.await(t, "nats-server to start", func() error {
			conn, err := nats.Connect(url)
			if err == nil {
				conn.Close()
			}
			return err
		})
		return url
	})
}

// Debezium Server publishes a connector's events in their one order, with their
// headers as JSON, and without keys or tombstones. To have that order, this
// connector routes everything to one partition, from which the test relays it.
func TestMirrorThroughNATS(t *testing.T) {
	b := kafka(t)
	url := natsServer(t)
	s := newShop(t)
	conn, err := nats.Connect(url)
	check(t, err)
	defer conn.Close()
	js, err := jetstream.New(conn, jetstream.WithDefaultTimeout(patience))
	check(t, err)
	_, err = js.CreateStream(t.Context(), jetstream.StreamConfig{Name: s.name, Subjects: []string{s.name + ".*.*"}})
	check(t, err)

	relay := unique("relay")
	b.createTopic(t, relay, 1)
	c := capture(t, s.database, map[string]string{
		"header.converter":             "org.apache.kafka.connect.json.JsonConverter",
		"transforms":                   "route",
		"transforms.route.type":        "org.apache.kafka.connect.transforms.RegexRouter",
		"transforms.route.regex":       `.*\.public\..*`,
		"transforms.route.replacement": relay,
	})
	features := []feature{snapshotRead, placeholder, keyChange, keyChangeWithPlaceholder, truncate, addedColumn}
	tr := s.open(t)
	tr.advance(t, 50)
	s.alter(t, tr)
	if !testing.Short() {
		features = append(features, resend)
		for range 2 {
			c.crashAhead(t, []string{relay})
			c.flush(t)
		}
	}
	tr.advance(t, 50)
	tr.stop()
	c.flush(t)
	records := b.records(t, relay)
	mustOccur(t, records, features...)

	source := fmt.Sprintf("source \"nats\" \"main\" {\n  url    = %q\n  stream = %q\n}\n", url, s.name)
	d := newDaemon(t, "nats", source+s.mirror(`keys = { kinds = ["id"], documents = ["id"], lines = ["id", "region"] }`, ""))
	d.start(t)
	for i, r := range records {
		if (i+1)%(len(records)/3) == 0 {
			d.crash(t)
		}
		if r.Value == nil {
			continue
		}
		from := envelopeOf(t, r).Source
		message := nats.NewMsg(s.name + "." + from.Schema + "." + from.Table)
		message.Data = r.Value
		for _, h := range r.Headers {
			message.Header.Add(h.Key, string(h.Value))
		}
		_, err := js.PublishMsg(t.Context(), message)
		check(t, err)
	}
	d.stop(t)
	d.catchUp(t)
	s.mustBeIn(t, d)
}
