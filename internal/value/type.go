// Package value defines the SQL types and their values, and the three forms
// that a value takes: text, a cell of a row, and part of an ordered key.
package value

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sqlerr"
)

// Kind is a family of values that share one representation.
type Kind uint8

// The kinds. The first three say why there is no value. Stored arrays hold these numbers.
const (
	Null        Kind = iota // as a type's kind: not known yet, like that of a bare NULL
	Absent                  // the event did not carry the column
	Unavailable             // the source said that it did not send it: an unchanged TOAST value
	Bool
	Int
	Real
	Double
	Decimal
	Text
	Bytes
	UUID
	Date
	Time
	Timestamp
	TimestampTZ
	JSON
	Interval
	Array
	Record
)

// Type is an SQL type.
type Type struct {
	Kind Kind
	// Elem is the kind of an Array's elements, which the other fields then describe.
	Elem  Kind
	Alias Alias
	// Size is an Int's width in bits, a Decimal's precision or a Text's length
	// in characters. For the last two, zero is no bound.
	Size int32
	// Scale is the number of a bounded Decimal's digits after the point.
	Scale int32

	fields *[]Field
}

// The integer types.
var (
	Smallint = Type{Kind: Int, Size: 16}
	Integer  = Type{Kind: Int, Size: 32}
	Bigint   = Type{Kind: Int, Size: 64}
	// UnsignedBigint holds MySQL's BIGINT UNSIGNED.
	UnsignedBigint = Type{Kind: Decimal, Size: 20}
)

const (
	maxPrecision = 1000
	maxLength    = 10 << 20
)

var kindNames = [...]string{
	Null: "unknown", Absent: "absent", Unavailable: "unavailable", Bool: "boolean", Int: "bigint",
	Real: "real", Double: "double", Decimal: "decimal", Text: "text", Bytes: "bytea", UUID: "uuid",
	Date: "date", Time: "time", Timestamp: "timestamp", TimestampTZ: "timestamptz", JSON: "json",
	Interval: "interval", Array: "array", Record: "record",
}

func (k Kind) String() string { return kindNames[k] }

var typesByName = map[string]Type{
	"boolean": {Kind: Bool}, "bool": {Kind: Bool},
	"smallint": Smallint, "int2": Smallint,
	"integer": Integer, "int": Integer, "int4": Integer,
	"bigint": Bigint, "int8": Bigint,
	"real": {Kind: Real}, "float4": {Kind: Real},
	"double": {Kind: Double}, "double precision": {Kind: Double}, "float8": {Kind: Double}, "float": {Kind: Double},
	"decimal": {Kind: Decimal}, "numeric": {Kind: Decimal},
	"text": {Kind: Text}, "varchar": {Kind: Text}, "character varying": {Kind: Text},
	"char": {Kind: Text}, "character": {Kind: Text}, "bpchar": {Kind: Text},
	"bytea": {Kind: Bytes}, "uuid": {Kind: UUID}, "date": {Kind: Date},
	"time": {Kind: Time}, "time without time zone": {Kind: Time},
	"timestamp": {Kind: Timestamp}, "timestamp without time zone": {Kind: Timestamp},
	"timestamptz": {Kind: TimestampTZ}, "timestamp with time zone": {Kind: TimestampTZ},
	"json": {Kind: JSON}, "jsonb": JSONB, "interval": {Kind: Interval},
}

// TypeNames lists the types that a column can have, for suggestions.
func TypeNames() []string {
	return []string{"boolean", "smallint", "integer", "bigint", "real", "double", "decimal", "text", "varchar",
		"bytea", "uuid", "date", "time", "timestamp", "timestamptz", "interval", "json", "jsonb"}
}

// ParseType reads the name of a column's type in any of its usual SQL spellings.
func ParseType(text string) (Type, error) { return parseType(text, nil) }

// ParseCastType is ParseType that knows the types of the system catalogs too.
func ParseCastType(text string) (Type, error) { return parseType(text, systemTypes) }

func parseType(text string, more map[string]Type) (Type, error) {
	if element, ok := strings.CutSuffix(strings.TrimSpace(text), "[]"); ok {
		t, err := parseType(element, more)
		if err == nil && t.Kind == Array {
			err = ErrDimensions
		}
		return ArrayOf(t), err
	}
	name := strings.ToLower(text)
	if element, ok := arrayElementName(name); ok {
		return parseType(element+"[]", more)
	}
	var args []int32
	if head, rest, ok := strings.Cut(name, "("); ok {
		list, tail, closed := strings.Cut(rest, ")")
		for arg := range strings.SplitSeq(list, ",") {
			n, err := strconv.ParseUint(strings.TrimSpace(arg), 10, 31)
			if err != nil || !closed {
				return Type{}, sqlerr.New(sqlerr.Syntax, "type %q needs whole numbers in its parentheses", text)
			}
			args = append(args, int32(n))
		}
		name = head + " " + tail
	}
	name = strings.Join(strings.Fields(name), " ")
	t, ok := typesByName[name]
	if !ok {
		t, ok = more[name]
	}
	if !ok {
		return Type{}, sqlerr.New(sqlerr.UndefinedObject, "type %q does not exist", text)
	}
	switch {
	case len(args) == 0:
		if name == "char" || name == "character" {
			t.Size = 1
		}
	case t.Kind == Decimal && len(args) <= 2:
		args = append(args, 0)
		t.Size = args[0]
		t.Scale = args[1]
		if t.Size < 1 || t.Size > maxPrecision || t.Scale > t.Size {
			return Type{}, sqlerr.New(sqlerr.InvalidParameter,
				"type %q needs a precision from 1 to %d and a scale no larger than it", text, maxPrecision)
		}
	case t.Kind == Text && name != "text" && len(args) == 1:
		t.Size = args[0]
		if t.Size < 1 || t.Size > maxLength {
			return Type{}, sqlerr.New(sqlerr.InvalidParameter, "type %q needs a length from 1 to %d", text, maxLength)
		}
	case (t.Kind == Time || t.Kind == Timestamp || t.Kind == TimestampTZ || t.Kind == Interval) && len(args) == 1 && args[0] <= 6:
		// Times are always kept to the microsecond, which holds any of these.
	default:
		return Type{}, sqlerr.New(sqlerr.Syntax, "type %q does not take those numbers in parentheses", text)
	}
	return t, nil
}

// internalNames are those in pg_type, where each has an array type whose name is an underscore and its own.
var internalNames = strings.Fields(`bool bpchar bytea char date float4 float8 int2 int4 int8 interval json jsonb name numeric oid
	regclass regnamespace regproc regrole regtype text time timestamp timestamptz uuid varchar`)

// arrayElementName returns the element's type for a name such as _int4 or _varchar(5).
func arrayElementName(name string) (_ string, ok bool) {
	element, ok := strings.CutPrefix(strings.TrimSpace(name), "_")
	if element == "char" { // which without quotes is character(1)
		return `"char"`, ok
	}
	bare, _, _ := strings.Cut(element, "(")
	return element, ok && slices.Contains(internalNames, bare)
}

func (t Type) String() string {
	switch {
	case t.Kind == Array && !t.isVector():
		return t.Element().String() + "[]"
	case t.Alias != NoAlias:
		return aliasNames[t.Alias]
	case t == Smallint:
		return "smallint"
	case t == Integer:
		return "integer"
	case t.Kind == Decimal && t.Size > 0:
		return fmt.Sprintf("decimal(%d,%d)", t.Size, t.Scale)
	case t.Kind == Text && t.Size > 0:
		return fmt.Sprintf("varchar(%d)", t.Size)
	}
	return t.Kind.String()
}

// MarshalText writes the type's name, which is how the catalog stores it.
func (t Type) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (t *Type) UnmarshalText(text []byte) (err error) {
	*t, err = ParseType(string(text))
	return err
}

// HoldsInt reports whether an Int type is wide enough for n.
func (t Type) HoldsInt(n int64) bool {
	switch t.Size {
	case 16:
		return n >= math.MinInt16 && n <= math.MaxInt16
	case 32:
		return n >= math.MinInt32 && n <= math.MaxInt32
	}
	return true
}

// Fit checks a value of the type's kind against the type's bounds. It never
// rounds or cuts; it only gives a bounded decimal all the digits of its scale.
func (t Type) Fit(v Value) (Value, error) {
	if t.Size == 0 {
		return v, nil
	}
	switch v.kind {
	case Int:
		if !t.HoldsInt(v.n) {
			return Value{}, outOfRange(t)
		}
	case Text:
		if len(v.s) > int(t.Size) && utf8.RuneCountInString(v.s) > int(t.Size) {
			return Value{}, sqlerr.New(sqlerr.StringTooLong, "value too long for type %s", t)
		}
	case Decimal:
		return fitDecimal(t, v)
	case Array:
		return v.MapElements(t.Element().Fit)
	}
	return v, nil
}

func outOfRange(t Type) error {
	return sqlerr.New(sqlerr.OutOfRange, "value out of range for type %s", t)
}

func invalid(k Kind) error {
	code := sqlerr.InvalidText
	if k >= Date && k <= TimestampTZ || k == Interval {
		code = sqlerr.InvalidDatetime
	}
	return sqlerr.New(code, "invalid input syntax for type %s", k)
}
