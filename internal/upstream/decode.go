package upstream

import (
	"encoding/json"
	"errors"
	"math/big"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/value"
)

// decoder turns a server's text into a value, which may share its memory. It fails if the type cannot hold it.
type decoder func(text string) (value.Value, error)

var errUnfit = errors.New("the value has no counterpart in its type")

// newDecoder returns how a column is read as a type. The decoder is nil if the form is Unreadable.
func newDecoder(c *Column, as value.Type) (decoder, Form) {
	decode, form := familyDecoder(c, as)
	if c.native.loose && form.Compared() {
		form = Loose
	}
	return decode, form
}

func familyDecoder(c *Column, as value.Type) (decoder, Form) {
	n := c.native
	if n.array {
		return arrayDecoder(c, as)
	}
	switch n.family {
	case boolFamily:
		return boolDecoder(as)
	case intFamily, realFamily, doubleFamily, decimalFamily, moneyFamily:
		return numberDecoder(c, as)
	case textFamily, enumFamily, setFamily:
		if as.Kind == value.JSON && c.Type.Kind == value.JSON { // MariaDB's
			return parser(as), Exact
		}
		return textDecoder(as)
	case bitsFamily:
		return bitsDecoder(n, as)
	case dateFamily, timeFamily, zonedTimeFamily, timestampFamily, instantFamily, intervalFamily:
		return timeDecoder(n, as)
	}
	own := as.Kind == familyKinds[n.family]
	switch {
	case own && n.family == jsonFamily && n.mysql:
		return parser(as), respelled
	case n.family == uuidFamily && (own || as.Kind == value.Text), own && n.family == jsonFamily, own && n.family == byteaFamily:
		return parser(as), Exact
	case own && n.family == binaryFamily && n.length > 0: // the binlog drops the zeros that pad a BINARY
		return decodeBinary, Padded
	case own && n.family == binaryFamily:
		return decodeBinary, Exact
	case own && n.family == hstoreFamily:
		return decodeHstore, Exact
	case own && n.family == pointFamily:
		return decodePoint, Loose
	case own && n.family == geometryFamily:
		return decodeGeometry, Loose
	case as.Kind == value.Bytes && n.family == geometryFamily: // Canal's
		return decodeBinary, Loose
	case as.Kind == value.Text && n.family == hstoreFamily:
		return printed(decodeHstore, as), Loose
	case as.Kind == value.Text && (n.family == jsonFamily || n.family == unknownFamily && !n.mysql):
		return parser(as), Loose
	}
	return nil, Unreadable
}

func parser(as value.Type) decoder {
	return func(text string) (value.Value, error) { return value.Parse(as, text) }
}

// printed gives a decoder's values another type, by way of their text.
func printed(decode decoder, as value.Type) decoder {
	return func(text string) (value.Value, error) {
		v, err := decode(text)
		if err != nil || v.IsNull() {
			return v, err
		}
		return value.Parse(as, v.String())
	}
}

func decodeBinary(text string) (value.Value, error) { return value.FromString(value.Bytes, text), nil }

func boolDecoder(as value.Type) (decoder, Form) {
	switch as.Kind {
	case value.Bool:
		return parser(as), Exact
	case value.Int:
		return func(text string) (value.Value, error) {
			if text == "t" {
				return value.NewInt(1), nil
			}
			return value.NewInt(0), nil
		}, Exact
	}
	return nil, Unreadable
}

// nonFiniteNames has what Debezium writes under decimal.handling.mode=string.
var nonFiniteNames = map[string]string{"NaN": "NAN", "Infinity": "POSITIVE_INFINITY", "-Infinity": "NEGATIVE_INFINITY"}

func numberDecoder(c *Column, as value.Type) (decoder, Form) {
	family := c.native.family
	isFloat := family == realFamily || family == doubleFamily
	switch {
	case as.Kind == value.Bool && family == intFamily: // MySQL's BOOLEAN
		return func(text string) (value.Value, error) { return value.NewBool(strings.Trim(text, "0") != ""), nil }, Exact
	case as.Kind == value.Text && family == decimalFamily:
		decode := func(text string) (value.Value, error) {
			if name, ok := nonFiniteNames[text]; ok {
				return value.Parse(as, name)
			}
			number, err := value.Parse(c.Type, text) // this drops the zeros of ZEROFILL
			if err != nil {
				return number, err
			}
			return value.Parse(as, number.Str())
		}
		if c.Type.Size == 0 { // without a scale, the zeros at the end depend on the connector's mode
			return decode, Loose
		}
		return decode, Exact
	case as.Kind == value.Text:
		return parser(as), Loose
	case as.Kind < value.Int || as.Kind > value.Decimal:
		return nil, Unreadable
	case family == realFamily && as.Kind == value.Double && c.native.mysql: // Debezium widens a FLOAT(M,D)
		return func(text string) (value.Value, error) {
			v, err := value.Parse(c.Type, text)
			return value.NewDouble(v.Float()), err
		}, Loose
	case isFloat && as.Kind != familyKinds[family], !isFloat && as.Kind == value.Real:
		// The result depends on whether the producer converts the number or its digits.
		return parser(as), Loose
	}
	return parser(as), Exact
}

// textDecoder reads a text as an event's string is read.
func textDecoder(as value.Type) (decoder, Form) {
	switch as.Kind {
	case value.Text, value.UUID, value.Int, value.Decimal, value.Bool:
		return parser(as), Exact
	case value.JSON:
		return func(text string) (value.Value, error) {
			if !json.Valid([]byte(text)) {
				text = value.View(value.AppendQuoted(nil, text))
			}
			return value.Parse(as, text)
		}, Loose // whether a string is parsed depends on the event's format
	}
	return nil, Unreadable
}

func bitsDecoder(n native, as value.Type) (decoder, Form) {
	switch as.Kind {
	case value.Bytes:
		return func(text string) (value.Value, error) {
			b := make([]byte, (len(text)+7)/8)
			for i := range len(text) {
				b[i/8] |= text[len(text)-1-i] & 1 << (i % 8)
			}
			return value.FromString(value.Bytes, value.View(b)), nil
		}, Padded
	case value.Bool, value.Int, value.Decimal:
		return func(text string) (value.Value, error) {
			number, ok := new(big.Int).SetString("0"+text, 2)
			if !ok {
				return value.Value{}, errUnfit
			}
			return value.Parse(as, number.String())
		}, Exact
	case value.Text:
		if n.mysql || n.length <= 1 { // Canal writes a number, and no event keeps a varying length
			return parser(as), Loose
		}
		return parser(as), Exact
	}
	return nil, Unreadable
}

// bitsOf undoes bitsDecoder for a column of a fixed length.
func bitsOf(v value.Value, length int) (string, bool) {
	number := new(big.Int)
	ok := true
	switch v.Kind() {
	case value.Bytes:
		b := []byte(v.Str())
		slices.Reverse(b)
		number.SetBytes(b)
	case value.Bool:
		number.SetInt64(v.Int())
	case value.Text:
		_, ok = number.SetString(v.Str(), 2)
	default:
		whole, fraction, _ := strings.Cut(v.String(), ".")
		_, ok = number.SetString(whole, 10)
		ok = ok && strings.Trim(fraction, "0") == ""
	}
	if !ok || number.Sign() < 0 || number.BitLen() > length {
		return "", false
	}
	digits := number.Text(2)
	return strings.Repeat("0", length-len(digits)) + digits, true
}
