package cluster_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/cli"
	"github.com/ingestd/ingestd/internal/daemon"
	"github.com/ingestd/ingestd/internal/servers"
	"github.com/ingestd/ingestd/pipeline"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// site is a broker, a folder of snapshots, and what its daemons' configurations share.
type site struct {
	t               *testing.T
	kafka           *brokertest.KafkaBroker
	tables          string
	shards          int
	name, snapshots string
	secret, session string
}

// newSite gives each topic as many partitions as there are shards.
func newSite(t *testing.T, shards int, tables string, topics ...string) *site {
	t.Parallel()
	return &site{t: t, kafka: brokertest.StartKafka(t, int32(shards), topics...), tables: tables, shards: shards,
		name: "test", snapshots: t.TempDir(), secret: "only for these tests", session: "1m"}
}

// eventually polls. Its limit only turns a hang into a failure.
func (s *site) eventually(attempt func() error) {
	s.t.Helper()
	for deadline := time.Now().Add(90 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		if err := attempt(); err == nil {
			return
		} else if time.Now().After(deadline) {
			s.t.Fatal(err)
		}
	}
}

// publish sends n messages, each with the key and the value that message gives for its number.
func (s *site) publish(topic string, n int, message func(i int) (key int, value string)) {
	s.t.Helper()
	records := make([]brokertest.Record, n)
	for i := range records {
		key, value := message(i)
		column := "id"
		if strings.HasPrefix(value, `{"op":"u","before"`) { // an update changes a table's key only where the messages have another
			column = "row"
		}
		if records[i].Key, records[i].Partition = fmt.Appendf(nil, `{%q:%d}`, column, key), new(int32(key%s.shards)); value != "" {
			records[i].Value = []byte(value)
		}
	}
	s.kafka.Publish(s.t, topic, records...)
}

// member is a daemon in this process.
type member struct {
	*site
	dir, address, api, postgres string
	stop                        func()

	mu  sync.Mutex
	log bytes.Buffer
}

func (m *member) Write(line []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.log.Write(line)
}

func (m *member) logged(text string) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return bytes.Count(m.log.Bytes(), []byte(text))
}

func (m *member) write(blocks string) {
	check(m.t, os.WriteFile(filepath.Join(m.dir, "ingestd.hcl"), []byte("data_dir = \"data\"\nmin_disk_free = \"1MiB\"\n"+m.kafka.SourceHCL("main")+m.tables+blocks), 0o600))
}

func (m *member) configure() {
	m.write(fmt.Sprintf(`
api {
  http     = %q
  postgres = %q
  writes   = true
}
snapshots { dir = %q }
cluster {
  name            = %q
  source          = "main"
  shards          = %d
  listen          = %q
  secret          = %q
  session_timeout = %q
}
`, m.api, m.postgres, m.snapshots, m.name, m.shards, m.address, m.secret, m.session))
}

func (s *site) join() *member {
	s.t.Helper()
	m := &member{site: s, dir: s.t.TempDir()}
	for _, address := range []*string{&m.address, &m.api, &m.postgres} {
		var err error
		*address, err = servers.FreeAddress()
		check(s.t, err)
	}
	s.t.Cleanup(func() {
		if m.stop(); s.t.Failed() {
			s.t.Logf("the log of %s:\n%s", m.address, &m.log)
		}
	})
	m.start()
	return m
}

func (m *member) start() {
	m.t.Helper()
	m.stop = func() {}
	m.configure()
	c, err := config.Load(m.dir)
	check(m.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := daemon.Run(ctx, daemon.Options{Config: c, Log: daemon.NewLogger(c.Log, m)}); err != nil {
			m.t.Error(err)
		}
	}()
	m.stop = func() { cancel(); <-ended }
}

// single returns a daemon in no cluster that has read the topics, and stopped.
func (s *site) single() *member {
	s.t.Helper()
	m := &member{site: s, dir: s.t.TempDir()}
	m.write("")
	m.run("run", "--until-caught-up")
	return m
}

func (m *member) try(args ...string) (string, error) {
	var out, log bytes.Buffer
	if status := cli.Main(append(args, "-c", m.dir), nil, &out, &log); status != 0 {
		return out.String(), fmt.Errorf("ingestd %q exits %d: %s", args, status, &log)
	}
	return out.String(), nil
}

func (m *member) run(args ...string) string {
	m.t.Helper()
	out, err := m.try(args...)
	check(m.t, err)
	return out
}

// refuses waits until a command fails for a reason.
func (m *member) refuses(reason string, args ...string) {
	m.t.Helper()
	m.eventually(func() error {
		if out, err := m.try(args...); err == nil || !strings.Contains(err.Error(), reason) {
			return fmt.Errorf("ingestd %q gives %q and %w, want an error with %q", args, out, err, reason)
		}
		return nil
	})
}

func (m *member) status(flags ...string) (status pipeline.Status, err error) {
	out, err := m.try(append([]string{"status", "--format", "json"}, flags...)...)
	if err == nil {
		err = json.Unmarshal([]byte(out), &status)
	}
	return status, err
}

// settle waits until the shards are served, and shared evenly by these daemons. It returns their owners.
func (s *site) settle(members ...*member) (owners []string) {
	s.t.Helper()
	s.eventually(func() error {
		for _, m := range members {
			status, err := m.status("--check")
			if err != nil {
				return err
			}
			owners = nil
			for _, shard := range status.Shards {
				owners = append(owners, shard.Owner)
			}
			if own := len(slices.DeleteFunc(slices.Clone(owners), func(o string) bool { return o != m.address })); own < s.shards/len(members) {
				return fmt.Errorf("the owners are %q", owners)
			}
		}
		return nil
	})
	return owners
}

// shows waits until a query gives these lines of CSV, after its heading.
func (m *member) shows(sql, want string) {
	m.t.Helper()
	m.eventually(func() error {
		out, err := m.try("sql", "--format", "csv", sql)
		if _, got, _ := strings.Cut(strings.TrimSpace(out), "\n"); err == nil && got != want {
			return fmt.Errorf("%s gives %q, want %q", sql, got, want)
		}
		return err
	})
}
