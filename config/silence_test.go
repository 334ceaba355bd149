package config

import (
	"strings"
	"testing"
	"time"
)

func TestMaxSilence(t *testing.T) {
	t.Chdir(t.TempDir())
	const (
		kafka   = `source "kafka" "s" { brokers = ["localhost:9092"] }`
		file    = `source "file" "s" {}`
		cluster = kafka + `
snapshots { dir = "snapshots" }
cluster {
  name   = "shop"
  source = "s"
  shards = 2
  listen = "127.0.0.1:8640"
  secret = "0123456789abcdef"
}`
	)
	for _, c := range []struct {
		source, format, setting string
		want                    time.Duration
		refusal                 string
	}{
		{source: kafka, format: "debezium", want: 5 * time.Minute},
		{source: kafka, format: "debezium", setting: `max_silence = "off"`},
		{source: kafka, format: "debezium", setting: `max_silence = "soon"`, refusal: "Invalid duration"},
		{source: kafka, format: "json"},
		{source: kafka, format: "json", setting: `max_silence = "2d"`, want: 48 * time.Hour},
		{source: file, format: "debezium"},
		{source: file, format: "debezium", setting: `max_silence = "1m"`, refusal: "A file has no connector"},
		{source: cluster, format: "debezium"},
		{source: cluster, format: "debezium", setting: `max_silence = "1m"`, refusal: "A heartbeat reaches one shard only"},
	} {
		loaded, err := loadText(t, c.source+`
data_dir = "data"
table "t" {
  column "id" { type = "bigint" }
  primary_key = ["id"]
}
pipeline "p" {
  source = "s"
  topics = ["t"]
  table  = "t"
  format = "`+c.format+"\"\n"+c.setting+"\n}\n")
		switch {
		case c.refusal != "" && (err == nil || !strings.Contains(err.Error(), c.refusal)), c.refusal == "" && err != nil:
			t.Errorf("%+v: %v", c, err)
		case err == nil && loaded.Pipelines[0].MaxSilence != c.want:
			t.Errorf("%+v: got %s", c, loaded.Pipelines[0].MaxSilence)
		}
	}
}
