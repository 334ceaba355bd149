package httpapi

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/ingestd/ingestd/internal/value"
)

// A cursor is a position in a scan: the scan's fingerprint and a JSON array with the text
// of each value, in base64. It is not signed, since a forged one reads nothing that a
// bound could not.

var errBadCursor = invalid("the cursor is not from a request with this table, index, order, key and bounds")

func (s *scan) fingerprint() []byte {
	sum := xxhash.New()
	fmt.Fprintf(sum, "%d %t %q", s.table.ID, s.descending, s.table.Names(s.order))
	for _, conditions := range [][]condition{s.fixed, s.bounds} {
		for _, c := range conditions {
			fmt.Fprintf(sum, " %s %q", c.operator, c.operand)
		}
	}
	return binary.BigEndian.AppendUint64(nil, sum.Sum64())
}

func (s *scan) cursor(position []value.Value) string {
	raw := append(s.fingerprint(), '[')
	for _, v := range position {
		if !v.IsNull() {
			v = value.NewText(v.String())
		}
		raw = append(value.AppendJSON(raw, v), ',')
	}
	raw[len(raw)-1] = ']'
	return base64.RawURLEncoding.EncodeToString(raw)
}

func (s *scan) readCursor(cursor string) ([]value.Value, error) {
	raw, err := base64.RawURLEncoding.DecodeString(cursor)
	list, ours := bytes.CutPrefix(raw, s.fingerprint())
	var texts []*string
	if err != nil || !ours || json.Unmarshal(list, &texts) != nil || len(texts) != len(s.order) {
		return nil, errBadCursor
	}
	position := make([]value.Value, len(texts))
	for level, text := range texts {
		if text == nil {
			continue
		}
		if position[level], err = value.Parse(s.typeOf(s.order[level]), *text); err != nil {
			return nil, errBadCursor
		}
	}
	return position, nil
}
