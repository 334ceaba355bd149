package format

import (
	"cmp"
	"crypto/md5"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

// placeholder is the forms of what Debezium sends for a TOAST value that an update left alone.
type placeholder struct {
	text, hstore string
	// bytes has one form for each binary.handling.mode.
	bytes []string
	// json has the forms of arrays and maps, compact.
	json []string
}

// newPlaceholder takes the connector's unavailable.value.placeholder, or nothing for its default.
func newPlaceholder(setting string) placeholder {
	raw := []byte(cmp.Or(setting, "__debezium_unavailable_value"))
	if digits, isHex := strings.CutPrefix(setting, "hex:"); isHex {
		if b, err := hex.DecodeString(digits); err == nil && len(b) > 0 {
			raw = b
		}
	}
	quote := func(s string) string { return string(value.AppendQuoted(nil, s)) }
	p := placeholder{
		text:  string([]rune(string(raw))), // as in Java, bytes that are not UTF-8 become U+FFFD
		bytes: []string{base64.StdEncoding.EncodeToString(raw), base64.URLEncoding.EncodeToString(raw), hex.EncodeToString(raw)},
	}
	p.hstore = "{" + quote(p.text) + ":" + quote(p.text) + "}"
	uuid := md5.Sum(raw)
	uuid[6], uuid[8] = uuid[6]&0x0f|0x30, uuid[8]&0x3f|0x80 // version 3
	var numbers []string
	for _, b := range raw {
		numbers = append(numbers, strconv.Itoa(int(int8(b))))
	}
	p.json = []string{p.hstore, "[" + strings.Join(numbers, ",") + "]"}
	for _, element := range slices.Concat(p.bytes, []string{p.text, value.FromString(value.UUID, string(uuid[:])).String()}) {
		p.json = append(p.json, "["+quote(element)+"]")
	}
	return p
}

// isIn reports whether a JSON text may have the placeholder.
func (p *placeholder) isIn(raw []byte) bool {
	text := value.View(raw)
	return strings.Contains(text, p.text) || slices.ContainsFunc(p.bytes, func(form string) bool { return strings.Contains(text, form) })
}
