package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/ingestd/ingestd/internal/servers"
)

// jdbc is Debezium's JDBC sink in a standalone Kafka Connect. Its heap comes on top of PostgreSQL's buffers.
var jdbc = contestant{name: "jdbc", workload: &wrapped, ingest: func(ctx context.Context, t *trial) (r result, err error) {
	warmUp, err := t.warmUp(ctx, 60)
	if err != nil {
		return r, err
	}
	db, err := t.startPostgres(ctx)
	if err != nil {
		return r, err
	}
	defer db.close()
	w, err := t.startConnect(ctx)
	if err != nil {
		return r, err
	}
	defer w.Kill()

	warm := t.name + "-warm"
	if err := w.add(ctx, warm, warmUp, db, "warm_up"); err != nil {
		return r, err
	}
	if err := w.drain(ctx, warm, warmUp); err != nil {
		return r, err
	}
	if _, err := w.call(ctx, http.MethodDelete, warm, nil); err != nil {
		return r, err
	}
	quiesce()
	if err := w.add(ctx, t.name, t.topic, db, "orders"); err != nil {
		return r, err
	}
	if r, err = t.timed([]*servers.Process{w.Process, db.Process}, nil, func(*servers.Process) error { return w.drain(ctx, t.name, t.topic) }); err != nil {
		return r, err
	}
	w.Kill()
	err = db.finish(ctx, t, &r)
	return r, err
}}

// A worker is Kafka Connect.
type worker struct {
	servers.Server
	admin *kadm.Client
}

func (t *trial) startConnect(ctx context.Context) (*worker, error) {
	java, err := t.java(ctx, "jdbc", memory)
	if err != nil {
		return nil, err
	}
	w := &worker{admin: t.admin}
	properties := t.path("connect.properties")
	if w.Address, err = servers.FreeAddress(); err != nil {
		return nil, err
	}
	settings := fmt.Appendf(nil, "%sbootstrap.servers=%s\nlisteners=http://%s\noffset.storage.file.filename=%s\n",
		peerFile("connect.properties"), t.kafka, w.Address, t.path("offsets"))
	if err := os.WriteFile(properties, settings, 0o600); err != nil {
		return nil, err
	}
	w.Process, err = servers.Start(java.Command("org.apache.kafka.connect.cli.ConnectStandalone", properties), t.log())
	return w, err
}

// add starts a connector, and returns once its tasks have their partitions.
func (w *worker) add(ctx context.Context, name string, from *topic, db *database, table string) error {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	settings := map[string]string{
		"topics": from.id, "collection.name.format": table, "connection.url": "jdbc:postgresql://" + db.Address + "/postgres?reWriteBatchedInserts=true",
	}
	for _, setting := range settingsIn("jdbc-sink.properties") {
		key, value, _ := strings.Cut(setting, "=")
		settings[key] = value
	}
	body, _ := json.Marshal(settings)
	err := w.Await(ctx, 10*pollPause, func() error {
		_, err := w.call(ctx, http.MethodPut, name+"/config", body)
		return err
	})
	if err != nil {
		return err
	}
	return w.await(ctx, name, func(group string) bool {
		groups, _ := w.admin.DescribeGroups(ctx, group)
		return groups[group].State == "Stable"
	})
}

// drain returns once the connector has committed the whole topic.
func (w *worker) drain(ctx context.Context, name string, from *topic) error {
	return w.await(ctx, name, func(group string) bool {
		var committed int64
		offsets, _ := w.admin.FetchOffsets(ctx, group)
		offsets.Each(func(o kadm.OffsetResponse) { committed += max(0, o.At) })
		return committed == int64(from.events)
	})
}

// await returns once a connector's consumer group meets a condition, or one of its tasks has failed.
func (w *worker) await(ctx context.Context, name string, met func(group string) bool) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	asked := time.Now()
	return w.Await(ctx, 10*pollPause, func() error {
		if met("connect-" + name) {
			return nil
		}
		if time.Since(asked) > 2*time.Second {
			asked = time.Now()
			if status, _ := w.call(ctx, http.MethodGet, name+"/status", nil); bytes.Contains(status, []byte(`"FAILED"`)) {
				fail(errors.New("the connector has failed"))
			}
		}
		return errors.New("it has not got that far")
	})
}

func (w *worker) call(ctx context.Context, method, path string, body []byte) ([]byte, error) {
	return request(ctx, http.DefaultClient, method, "http://"+w.Address+"/connectors/"+path, body)
}

// request sends JSON, and returns the body of a successful answer.
func request(ctx context.Context, client *http.Client, method, url string, body []byte) ([]byte, error) {
	r, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header.Set("Content-Type", "application/json")
	response, err := client.Do(r)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	body, err = io.ReadAll(response.Body)
	if err == nil && response.StatusCode >= http.StatusMultipleChoices {
		return nil, fmt.Errorf("%s %s: %s: %s", method, url, response.Status, body)
	}
	return body, err
}
