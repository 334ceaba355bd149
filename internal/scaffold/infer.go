package scaffold

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/value"
)

// evidence is what the sampled values of one column have shown.
type evidence struct {
	// values counts the values that were not null, and strings those that were strings.
	// typ is a type that holds them all.
	values, strings int
	typ             value.Type
	// largest is the largest of the whole numbers.
	largest int64
	// notDigits says that some string is not a decimal number. onlyDigits says that some
	// string is a decimal number but not base64.
	notDigits, onlyDigits bool
}

var (
	decimal = value.Type{Kind: value.Decimal}
	double  = value.Type{Kind: value.Double}
)

// add takes in a value. embeds says that the format sends a JSON column as a string.
func (e *evidence) add(v jsonscan.Value, embeds bool) {
	if v.Kind() == jsonscan.Null || embeds && bytes.Contains(v.Raw, []byte("__debezium_unavailable_value")) {
		return
	}
	t := jsonType
	switch v.Kind() {
	case jsonscan.Bool:
		t = value.Type{Kind: value.Bool}
	case jsonscan.Number:
		t = e.number(string(v.Raw), v.Plain)
	case jsonscan.String:
		t = e.text(string(v.Str()), embeds)
	default:
		if embeds && isVariableScale(v) {
			t = decimal
		}
	}
	if v.Kind() == jsonscan.String {
		e.strings++
	}
	e.values++
	if e.values > 1 {
		t = common(e.typ, t, e.strings == e.values)
	}
	e.typ = t
}

func (e *evidence) number(digits string, whole bool) value.Type {
	if n, err := strconv.ParseInt(digits, 10, 64); err == nil {
		e.largest = max(e.largest, n)
		return value.Bigint
	}
	// No double needs more than 17 digits, a sign, a point and an exponent.
	if _, err := value.Parse(double, digits); whole || err != nil || len(digits) > len("-0.0001234567890123456") {
		return decimal
	}
	return double
}

func (e *evidence) text(s string, embeds bool) value.Type {
	_, err := value.Parse(decimal, s)
	_, asBytes := value.Parse(value.Type{Kind: value.Bytes}, s)
	e.notDigits = e.notDigits || err != nil
	e.onlyDigits = e.onlyDigits || err == nil && asBytes != nil
	switch {
	case len(s) < len("{}"):
	case s[0] == '{' || s[0] == '[':
		if embeds && json.Valid([]byte(s)) {
			return jsonType
		}
	case len(s) >= len("00:00:00") && (s[0]-'0' <= 9 || len(s) == 36):
		for _, kind := range []value.Kind{value.UUID, value.TimestampTZ, value.Date, value.Timestamp, value.Time} {
			if _, err := value.Parse(value.Type{Kind: kind}, s); err == nil && (kind == value.UUID) == (len(s) == 36 && s[8] == '-') && (kind != value.Date || len(s) <= 11) {
				return value.Type{Kind: kind}
			}
		}
	}
	return text
}

func isVariableScale(v jsonscan.Value) bool {
	var names []string
	for name := range v.Members() {
		names = append(names, string(name.Str()))
	}
	return slices.Equal(names, []string{"scale", "value"})
}

// common returns a type that holds the values of two.
func common(a, b value.Type, allStrings bool) value.Type {
	isNumber := func(t value.Type) bool { return t.Kind >= value.Int && t.Kind <= value.Decimal }
	switch {
	case a == b:
		return a
	case isNumber(a) && isNumber(b):
		return value.Type{Kind: max(a.Kind, b.Kind)}
	case allStrings:
		return text
	}
	return jsonType
}

// unit returns the time unit in which the largest integer falls between 1990 and 2100, or "".
func (e *evidence) unit() catalog.Encoding {
	const unix1990, unix2100 = 631152000, 4102444800
	n := e.largest
	for _, unit := range []catalog.Encoding{catalog.Seconds, catalog.Millis, catalog.Micros, catalog.Nanos} {
		if n >= unix1990 && n < unix2100 {
			return unit
		}
		n /= 1000
	}
	return ""
}

// inferred returns a column's type, and what to say of it.
func (e *evidence) inferred() (value.Type, string) {
	unit := e.unit()
	switch {
	case e.values == 0:
		return text, "a guess, as every sample was null"
	case e.typ == value.Bigint && unit != "":
		return e.typ, fmt.Sprintf(`inferred from samples; if it is a time, use type = "timestamp" and encoding = %q`, unit)
	}
	return e.typ, "inferred from samples"
}
