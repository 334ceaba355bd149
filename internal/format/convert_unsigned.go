package format

import (
	"bytes"
	"fmt"
	"math"
	"strconv"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// learnSign makes an integer column of a Connect schema unsigned if its type at the source is.
func (c *sourceColumn) learnSign(sourceType string, ofKey bool) {
	if c.typ.Kind != value.Int {
		return
	}
	c.signUnknown = ofKey && sourceType == "" && c.typ == value.Bigint
	source := mysqlColumn(c.name, sourceType)
	// The width tells MySQL's SERIAL, an unsigned bigint, from PostgreSQL's.
	if source.unsignedBits == 0 || int32(source.unsignedBits) > c.typ.Size {
		return
	}
	c.unsignedBits = source.unsignedBits
	if value.Widens(c.typ, source.typ) {
		c.typ = source.typ
	}
}

// asUnsigned undoes the wrapping of an unsigned integer that its producer held in a
// signed one of the same width. Any other value is returned as it is.
func asUnsigned(v jsonscan.Value, column *catalog.Column, schema *fieldSchema) (jsonscan.Value, error) {
	t, bits := column.Type, schema.unsignedBits
	// A tombstone has only its key's schema, so the column's own type must tell.
	if schema.signUnknown && t == value.UnsignedBigint || column.Encoding == catalog.Unsigned {
		bits = 64
	}
	digits := bytes.Trim(v.Raw, `"`)
	if bits == 0 || !bytes.HasPrefix(digits, []byte("-")) {
		return v, nil
	}
	signed, err := strconv.ParseInt(value.View(digits), 10, int(bits))
	if err != nil {
		return v, fmt.Errorf("the value is negative, and no unsigned integer of %d bits wraps to it", bits)
	}
	n := uint64(signed) & (math.MaxUint64 >> (64 - bits))
	if t.Kind == value.Int && n > math.MaxInt64 {
		return v, fmt.Errorf("the source's unsigned value is too large for %s; give the column the type %s, which for a key takes a new table", t, value.UnsignedBigint)
	}
	if v.Kind() == jsonscan.String {
		return jsonscan.Value{Raw: fmt.Appendf(nil, `"%d"`, n)}, nil
	}
	return jsonscan.Value{Raw: strconv.AppendUint(nil, n, 10)}, nil
}
