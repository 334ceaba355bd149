package format

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/zeebo/xxh3"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// Serials and fingerprints are stored, so the way that they are computed cannot change.

// denseShift spreads a counter that rises by one for each change, so that it rises about as fast as an offset in a log.
const denseShift = 8

// binlogSerial orders a file's positions after those of the file before.
func binlogSerial(position []byte) uint64 {
	return binary.BigEndian.Uint64(position)<<40 + binary.BigEndian.Uint64(position[8:])
}

// identify sets the identity of a message that has a position. place is the part of the position that a copy keeps.
func (d *Decoder) identify(serial uint64, place []byte, rows imageHashes) {
	// After a restore a position is used again, which the time shows. A binlog's time cannot serve
	// without GTIDs: Debezium gives the transaction that it resumes in the time of the file.
	version := &d.result.Version
	epoch := uint64(version.Time)
	if version.Log == change.Binlog {
		epoch = uint64(version.Server)
	}
	var room [128]byte
	parts := append(room[:0], place...)
	for _, part := range [...]uint64{epoch, rows.before, rows.after, uint64(d.info.step)} {
		parts = binary.LittleEndian.AppendUint64(parts, part)
	}
	id := &d.result.Identity
	id.Serial = serial
	id.Fingerprint = xxh3.Hash(parts) | 1
	id.Before, id.After = uint32(rows.before), uint32(rows.after)
	if version.Log != change.PostgresLog && !version.Snapshot { // those have a digest that needs no identity
		version.Digest = uint32(id.Fingerprint >> 32)
	}
}

// identifyInBinlog prefers a GTID, which a change keeps when a connector reads it again from another server.
func (d *Decoder) identifyInBinlog(gtid jsonscan.Value, rows imageHashes) {
	position, text := d.result.Version.Position, gtid.Str()
	number, err := strconv.ParseUint(value.View(text[bytes.LastIndexAny(text, ":-")+1:]), 10, 64)
	if err != nil {
		d.identify(binlogSerial(position), position, rows)
		return
	}
	row := position[16:24]
	d.name = binary.BigEndian.AppendUint64(append(append(d.name[:0], text...), row...), uint64(d.result.Version.Time))
	d.identify(number<<denseShift, d.name, rows)
}

// hashImages returns the hashes of the rows before and after a change, and notes them in the result.
func (d *Decoder) hashImages(before, after *image) imageHashes {
	return d.noteImages(imageHashes{before: d.hashOf(before), after: d.hashOf(after)})
}

// imageHashes has zero for a row that is not there.
type imageHashes struct{ before, after uint64 }

func (d *Decoder) noteImages(h imageHashes) imageHashes {
	d.result.Images.Before, d.result.Images.After = uint32(h.before), uint32(h.after)
	return h
}

// hashOf returns a hash of an image's text whose low half is not zero, or zero for no image.
func (d *Decoder) hashOf(im *image) uint64 {
	if im == nil {
		return 0
	}
	if !d.info.flattened {
		return xxh3.Hash(im.whole.Raw) | 1
	}
	// What flattening adds includes the time of sending, which a copy does not keep.
	d.name = d.name[:0]
	for name, member := range im.whole.Members() {
		if !d.info.added(name.Str()) {
			d.name = append(append(d.name, member.Raw...), ',')
		}
	}
	return xxh3.Hash(d.name) | 1
}

// hashKey takes a row's first field for its key where neither the message nor the table has one.
func (d *Decoder) hashKey(m *change.Message, row *image) uint32 {
	if len(m.Key) > 0 || row == nil {
		return shortHash(m.Key)
	}
	if d.opts.Key != nil && !d.opts.Rule {
		d.name = d.name[:0]
		for _, at := range d.opts.Key {
			d.name = append(append(d.name, row.member(at).Raw...), ',')
		}
		return shortHash(d.name)
	}
	for _, first := range row.whole.Members() {
		return shortHash(first.Raw)
	}
	return 0
}

// nameSource sets the source of the message's version from the names of its connector and database.
func (d *Decoder) nameSource(connector, database jsonscan.Value) {
	last := &d.lastSource
	if last.connector != string(connector.Raw) || last.database != string(database.Raw) || last.table != d.result.Table {
		name := slices.Concat(connector.Str(), database.Str())
		if d.opts.ManyTables {
			name = append(name, cmp.Or(d.opts.SourceAs, d.result.Table)...)
		}
		*last = namedSource{string(connector.Raw), string(database.Raw), d.result.Table, shortHash(name)}
	}
	d.result.Version.Source = last.hash
}

// namedSource is the names of a source as they were written, and their hash.
type namedSource struct {
	connector, database, table string
	hash                       uint32
}

// noteTransaction takes the source's time for a transaction that has no identifier.
func (d *Decoder) noteTransaction(id jsonscan.Value) {
	d.result.Identity.Transaction = uint32(d.result.Version.Time)
	if number, ok := id.Int(); ok {
		d.result.Identity.Transaction = uint32(number)
	} else if id.Kind() > jsonscan.Null {
		d.result.Identity.Transaction = shortHash(id.Raw)
	}
}

// shortHash is zero only for no bytes.
func shortHash(b []byte) uint32 {
	if len(b) == 0 {
		return 0
	}
	return uint32(xxh3.Hash(b)) | 1
}

// runHeader names the run of the connector's task, in recent releases of Debezium.
const runHeader = "__debezium.context.runId"

func runOf(m *change.Message) uint32 {
	for _, h := range m.Headers {
		if h.Name == runHeader {
			return shortHash(h.Value)
		}
	}
	return 0
}

// sentAt returns the finest of an envelope's own times, in nanoseconds.
func sentAt(millis, micros, nanos jsonscan.Value) (sent int64, fine bool) {
	if n, ok := counter(nanos); ok {
		return int64(n), true
	}
	if n, ok := counter(micros); ok {
		return int64(n) * 1e3, true
	}
	n, _ := counter(millis)
	return int64(n) * 1e6, false
}
