package decode

import (
	"encoding/binary"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
	"github.com/ingestd/ingestd/operators/dedup"
	"github.com/ingestd/ingestd/pipeline/internal/route"
)

// identify notes what deduplication needs of a message.
func (w *worker) identify(r *route.Route, m *change.Message, result *format.Result, entry *Message) {
	version, id := &result.Version, &result.Identity
	entry.Transaction = id.Transaction
	entry.Source = version.Source
	entry.Images = result.Images
	entry.Edge = result.Edge
	if version.Position != nil || version.Time != 0 {
		w.versions = dedup.AppendVersion(w.versions, version)
	}
	if version.Position == nil || !r.Format.Ordered {
		return
	}
	name := streamName{topic: m.Topic, partition: m.Partition, source: version.Source}
	switch w.Pipeline.Config.Source.Kind {
	case config.File: // the next file can begin with the end of the last
		name.topic = ""
	case config.Kafka:
		// A producer sends a message with no key to any partition. Only a run or a fine clock can tell its copies from equal rows.
		entry.Scattered = len(m.Key) == 0 && !r.Dedup.InRow && (id.Run != 0 || id.FineClock)
		if entry.Scattered {
			name.partition = -1
		}
	}
	if r.Dedup.Table != nil {
		name.table = r.Dedup.Table.ID
	}
	entry.Stream = w.streams.hash(name)
	if !id.Known() {
		return
	}
	for len(w.identities) < len(w.messages) {
		w.identities = append(w.identities, change.Identity{})
	}
	w.identities = append(w.identities, *id)
}

// streamName names the events of one source for one table, in one partition.
type streamName struct {
	topic         string
	partition     int32
	source, table uint32
}

// streamCache remembers the hash of the last name, which the next message nearly always has too.
type streamCache struct {
	name streamName
	sum  uint64
}

// hash is stored, so the way that it is computed cannot change.
func (c *streamCache) hash(name streamName) uint64 {
	if name == c.name && c.sum != 0 {
		return c.sum
	}
	var b []byte
	for _, number := range [...]uint32{name.table, name.source, uint32(name.partition)} {
		b = binary.LittleEndian.AppendUint32(b, number)
	}
	c.sum = xxhash.Sum64(append(b, name.topic...))
	c.name = name
	c.name.topic = strings.Clone(name.topic)
	return c.sum
}
