package format

import (
	"bytes"
	"errors"
	"strings"

	"github.com/ingestd/ingestd/internal/change"
)

var errBucketKey = errors.New("the row's primary key differs from its key in the KV bucket, so the bucket's deletes would miss it; " +
	"make the primary key a column that the values lack, which then takes the bucket's key")

// checkBucketKey fails if a delete marker of a NATS KV bucket, which has only the message's key, would name another row.
// A key that does not fit the table's is left to fail when such a marker comes.
func (d *Decoder) checkBucketKey(m *change.Message, row *image) error {
	keyedByOneColumn := !d.opts.Rule && len(d.opts.Key) == 1
	if !strings.HasPrefix(m.Topic, "$KV.") || row == nil || !keyedByOneColumn || !d.hasKey(row) {
		return nil
	}
	key, keyErr := d.key.read(m.Key, d.opts.Key, d.info.schema)
	named, _, namedErr := d.row(nil, key, d.opts.Key)
	own, _, ownErr := d.row(row, nil, d.opts.Key)
	if keyErr == nil && namedErr == nil && ownErr == nil && !bytes.Equal(named, own) {
		return errBucketKey
	}
	return nil
}
