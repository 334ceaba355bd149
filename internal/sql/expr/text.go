package expr

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// MaxString is the most bytes that a computed text, bytea or json may have.
const MaxString = 64 << 20

var errTooLong = sqlerr.New(sqlerr.LimitExceeded, "the result is longer than the limit of %d MiB", MaxString>>20)

// newString checks the length of a result after it is built, so it suits only functions whose
// result is within a small multiple of their arguments' size.
func newString(k value.Kind, s string) (value.Value, error) {
	if len(s) > MaxString {
		return null, errTooLong
	}
	return value.FromString(k, s), nil
}

func newText(s string) (value.Value, error) { return newString(value.Text, s) }

func isText(e *Expr) bool { return e.unknown() || e.Type.Kind == value.Text }

func runeCount(s string) int64 { return int64(utf8.RuneCountInString(s)) }

// runeOffset returns where the first n characters of s end.
func runeOffset(s string, n int64) int {
	for i := range s {
		if n <= 0 {
			return i
		}
		n--
	}
	return len(s)
}

func genericTextFunctions() map[string]genericFunction {
	return map[string]genericFunction{
		"||": withArgCount(2, 2, func(args []*Expr) (*Expr, error) { return concatenate(args[0], args[1]) }),
		"concat": withArgCount(1, anyNumber, func(args []*Expr) (*Expr, error) {
			return joinText(slices.Insert(args, 0, Const(value.NewText(""), tText))), nil
		}),
		"format": formatCall, "quote_literal": ofText, "quote_nullable": ofText,
		"concat_ws": withArgCount(2, anyNumber, func(args []*Expr) (*Expr, error) {
			if !isText(args[0]) {
				return nil, nil
			}
			return joinText(args), nil
		}),
	}
}

// concatenate is ||. Beside a text, a value of any type is cast to text.
func concatenate(a, b *Expr) (*Expr, error) {
	e, err := invoke("||", a, b)
	if sqlerr.CodeOf(err) != sqlerr.UndefinedFunction || !isText(a) && !isText(b) || a.Type.Kind == value.Array || b.Type.Kind == value.Array {
		return e, err
	}
	if a, err = cast(a, tText, explicit); err != nil {
		return nil, err
	}
	if b, err = cast(b, tText, explicit); err != nil {
		return nil, err
	}
	return invoke("||", a, b)
}

func joinStrings(a, b value.Value) (value.Value, error) {
	if len(a.Str())+len(b.Str()) > MaxString {
		return null, errTooLong
	}
	return value.FromString(a.Kind(), a.Str()+b.Str()), nil
}

// joinText is concat_ws. It skips NULLs.
func joinText(args []*Expr) *Expr {
	eval := func(env *Env, args []*Expr) (value.Value, error) {
		between, err := args[0].eval(env)
		if err != nil {
			return null, err
		}
		var joined strings.Builder
		gap := ""
		for _, a := range args[1:] {
			v, err := a.eval(env)
			if err != nil {
				return null, err
			}
			if v.IsNull() {
				continue
			}
			if err := env.charge(len(gap) + v.Size()); err != nil {
				return null, err
			}
			s := TextIn(env.Zone, v)
			if v.Kind() == value.Bool {
				s = s[:1]
			}
			if joined.Len()+len(gap)+len(s) > MaxString {
				return null, errTooLong
			}
			joined.WriteString(gap)
			joined.WriteString(s)
			gap = between.Str()
		}
		if between.IsNull() {
			return null, nil
		}
		return value.NewText(joined.String()), nil
	}
	return (&definition{op: "concat_ws", result: tText, traits: zoneTraits(args), build: withArgs(eval)}).apply(args...)
}

// toTheEnd is a count that takes the rest of any text, from any start.
const toTheEnd = 1 << 40

// substring counts from 1, in characters for a text and in bytes for a bytea.
func substring(v, from, count value.Value) (value.Value, error) {
	if count.Int() < 0 {
		return null, sqlerr.New(sqlerr.SubstringError, "negative substring length not allowed")
	}
	s := v.Str()
	start := max(from.Int()-1, 0)
	end := max(from.Int()-1+count.Int(), 0)
	if v.Kind() == value.Bytes {
		return value.FromString(value.Bytes, s[min(start, int64(len(s))):min(end, int64(len(s)))]), nil
	}
	s = s[runeOffset(s, start):]
	return value.NewText(s[:runeOffset(s, end-start)]), nil
}

// overlay replaces count characters or bytes, from a position on. Without a count it replaces as many as it puts in.
func overlay(_ *Env, args meteredArgs) (value.Value, error) {
	v, placed, from, count := args[0], args[1], args[2].Int(), args[3].Int()
	if args[3].IsNull() {
		if count = int64(len(placed.Str())); v.Kind() == value.Text {
			count = runeCount(placed.Str())
		}
	}
	head, err := substring(v, value.NewInt(1), value.NewInt(from-1))
	if err != nil {
		return null, err
	}
	if !tInt.HoldsInt(from + count) {
		return null, outOfRange(tInt)
	}
	tail, err := substring(v, value.NewInt(from+count), value.NewInt(toTheEnd))
	if err != nil {
		return null, err
	}
	return newString(v.Kind(), head.Str()+placed.Str()+tail.Str())
}

func left(v, count value.Value) (value.Value, error) {
	s := v.Str()
	n := count.Int()
	if n < 0 {
		n += runeCount(s)
	}
	return value.NewText(s[:runeOffset(s, n)]), nil
}

func right(v, count value.Value) (value.Value, error) {
	s := v.Str()
	skipped := -count.Int()
	if skipped <= 0 {
		skipped += runeCount(s)
	}
	return value.NewText(s[runeOffset(s, skipped):]), nil
}

func defPad(name string, before bool) overload {
	return defMetered(name, []value.Type{tText, tInt, tText}, tText, func(env *Env, args meteredArgs) (value.Value, error) {
		s, length, fill := args[0].Str(), args[1], args[2].Str()
		missing := length.Int() - runeCount(s)
		if missing <= 0 || fill == "" {
			return value.NewText(s[:runeOffset(s, length.Int())]), nil
		}
		times := missing / runeCount(fill)
		part := runeOffset(fill, missing%runeCount(fill))
		if int64(len(s)+part)+times*int64(len(fill)) > MaxString {
			return null, errTooLong
		}
		if err := env.charge(int(times) * len(fill)); err != nil {
			return null, err
		}
		padding := strings.Repeat(fill, int(times)) + fill[:part]
		if before {
			return value.NewText(padding + s), nil
		}
		return value.NewText(s + padding), nil
	})
}

func repeat(env *Env, args meteredArgs) (value.Value, error) {
	s := args[0].Str()
	n := int(max(args[1].Int(), 0))
	if n*len(s) > MaxString {
		return null, errTooLong
	}
	if err := env.charge(n * len(s)); err != nil {
		return null, err
	}
	return value.NewText(strings.Repeat(s, n)), nil
}

func replace(v, from, to value.Value) (value.Value, error) {
	s := v.Str()
	old := from.Str()
	replacement := to.Str()
	if old == "" {
		return v, nil
	}
	if len(s)+strings.Count(s, old)*(len(replacement)-len(old)) > MaxString {
		return null, errTooLong
	}
	return value.NewText(strings.ReplaceAll(s, old, replacement)), nil
}

func translate(v, from, to value.Value) (value.Value, error) {
	replacements := []rune(to.Str())
	mapping := map[rune]rune{}
	for i, r := range slices.Backward([]rune(from.Str())) {
		mapping[r] = -1
		if i < len(replacements) {
			mapping[r] = replacements[i]
		}
	}
	return newText(strings.Map(func(r rune) rune {
		if mapped, ok := mapping[r]; ok {
			return mapped
		}
		return r
	}, v.Str()))
}

func splitPart(v, delimiter, field value.Value) (value.Value, error) {
	s := v.Str()
	between := delimiter.Str()
	n := field.Int()
	switch {
	case n == 0:
		return null, sqlerr.New(sqlerr.InvalidParameter, "the field position of split_part must not be zero")
	case between == "" && (n == 1 || n == -1):
		return v, nil
	case between == "":
		return value.NewText(""), nil
	case n < 0:
		n += int64(strings.Count(s, between)) + 2
	}
	for part := range strings.SplitSeq(s, between) {
		n--
		if n == 0 {
			return value.NewText(part), nil
		}
	}
	return value.NewText(""), nil
}

func strpos(v, needle value.Value) (value.Value, error) {
	before, _, found := strings.Cut(v.Str(), needle.Str())
	if !found {
		return value.NewInt(0), nil
	}
	return value.NewInt(runeCount(before) + 1), nil
}

func initcap(s string) string {
	inWord := false
	return strings.Map(func(r rune) rune {
		first := !inWord
		inWord = unicode.IsLetter(r) || unicode.IsDigit(r)
		if first {
			return unicode.ToUpper(r)
		}
		return unicode.ToLower(r)
	}, s)
}

func reverse(s string) string {
	runes := []rune(s)
	slices.Reverse(runes)
	return string(runes)
}

func chr(v value.Value) (value.Value, error) {
	switch r := rune(v.Int()); {
	case r < 0:
		return null, sqlerr.New(sqlerr.InvalidParameter, "the argument of chr must be positive")
	case r == 0 || !utf8.ValidRune(r):
		return null, sqlerr.New(sqlerr.LimitExceeded, "the argument of chr is not a character that a text can hold")
	default:
		return value.NewText(string(r)), nil
	}
}

func textOverloads() []overload {
	mapping := func(names string, f func(string) string) overload {
		return def1(names, tText, tText, func(v value.Value) (value.Value, error) { return newText(f(v.Str())) })
	}
	trim := func(names string, f func(s, cutset string) string) overload {
		return defMetered(names, []value.Type{tText, tText}, tText, func(env *Env, args meteredArgs) (value.Value, error) {
			s, set := args[0].Str(), args[1].Str()
			if err := env.charge(len(s) * (len(set) / 16)); err != nil { // each character is searched for in the set
				return null, err
			}
			return value.NewText(f(s, set)), nil
		})
	}
	position := def2("strpos", tText, tText, tInt, strpos)
	all := []overload{
		def2("|| +", tText, tText, tText, joinStrings),
		def1("length char_length character_length", tText, tInt, func(v value.Value) (value.Value, error) {
			return value.NewInt(runeCount(v.Str())), nil
		}),
		def1("octet_length", tText, tInt, byteLength),
		mapping("lower", strings.ToLower),
		mapping("upper", strings.ToUpper),
		mapping("initcap", initcap),
		mapping("reverse", reverse),
		def2("left", tText, tInt, tText, left),
		def2("right", tText, tInt, tText, right),
		defMetered("repeat", []value.Type{tText, tInt}, tText, repeat),
		def3("replace", tText, tText, tText, tText, replace),
		def3("translate", tText, tText, tText, tText, translate),
		def3("split_part", tText, tText, tInt, tText, splitPart),
		position, position.swapped("position"),
		def2("starts_with ^@", tText, tText, tBool, func(v, prefix value.Value) (value.Value, error) {
			return value.NewBool(strings.HasPrefix(v.Str(), prefix.Str())), nil
		}),
		def1("chr", tInt, tText, chr),
		def1("ascii", tText, tInt, func(v value.Value) (value.Value, error) {
			r, size := utf8.DecodeRuneInString(v.Str())
			return value.NewInt(int64(r) * oneIf(size > 0)), nil
		}),
	}
	for _, o := range []overload{
		trim("btrim", strings.Trim), trim("ltrim", strings.TrimLeft), trim("rtrim", strings.TrimRight),
		defPad("lpad", true), defPad("rpad", false),
	} {
		all = append(all, o, o.withDefault(value.NewText(" ")))
	}
	for _, t := range []value.Type{tText, tBytes} {
		o := def3("substring substr", t, tInt, tInt, t, substring)
		all = append(all, o, o.withDefault(value.NewInt(toTheEnd)),
			defMetered("overlay", []value.Type{t, t, tInt}, t, overlay), defMetered("overlay", []value.Type{t, t, tInt, tInt}, t, overlay),
			def1("bit_length", t, tInt, func(v value.Value) (value.Value, error) { return value.NewInt(8 * int64(len(v.Str()))), nil }))
	}
	return all
}
