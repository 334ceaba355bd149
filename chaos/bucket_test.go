package chaos

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
)

func bucketNode(t *testing.T, format, target, tables string) (*losing, jetstream.KeyValue) {
	bucket, src := brokertest.StartNATS(t, "unused").Bucket(t, jetstream.KeyValueConfig{Bucket: "ids"})
	return &losing{node: newNode(t, tables, fmt.Sprintf(`source "nats" "main" {
  url       = %q
  stream    = %q
  compacted = true
}
pipeline "ids" {
  source = "main"
  topics = ["$KV.ids.>"]
  format = %q
  %s
}`, src.URL, src.Stream, format, target))}, bucket
}

func TestAMirrorFollowsABucketsDeletes(t *testing.T) {
	t.Parallel()
	l, bucket := bucketNode(t, "debezium", "mirror {\nkeys = { seen = [\"id\"] }\n}", "")
	for id := 1; id <= 3; id++ {
		_, err := bucket.Put(t.Context(), strconv.Itoa(id), idEvent(id))
		l.must(err)
	}
	l.catchUp(0)
	l.must(bucket.Delete(t.Context(), "2"))
	l.catchUp(0)
	l.expectSeen(1, 3)
}

func TestARowWhoseKeyIsNotTheBucketsHalts(t *testing.T) {
	t.Parallel()
	l, bucket := bucketNode(t, "json", `table = "users"`, "table \"users\" {\ncolumn \"name\" { type = \"text\" }\nprimary_key = [\"name\"]\n}")
	_, err := bucket.PutString(t.Context(), "ann", `{"name":"ann"}`)
	l.must(err)
	l.catchUp(0)
	_, err = bucket.PutString(t.Context(), "user.bob", `{"name":"bob"}`)
	l.must(err)
	l.halts("differs from its key in the KV bucket")
}
