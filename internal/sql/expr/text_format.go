package expr

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// formatCall compiles format(template, …).
func formatCall(name string, args []*Expr) (*Expr, error) {
	if len(args) == 0 || !isText(args[0]) {
		return nil, nil
	}
	args, err := allTyped(args)
	if err != nil {
		return nil, err
	}
	eval := func(env *Env, args []*Expr) (value.Value, error) {
		values, err := evalAll(make([]value.Value, 0, len(args)), args, env)
		if err != nil || values[0].IsNull() {
			return null, err
		}
		return (&formatter{rest: values[0].Str(), args: values[1:], zone: env.Zone}).run(env)
	}
	return overload{result: tText, takesNulls: true, traits: zoneTraits(args), build: withArgs(eval)}.applied(name, args), nil
}

// allTyped is Typed for each of some expressions.
func allTyped(es []*Expr) (typed []*Expr, err error) {
	typed = make([]*Expr, len(es))
	for i, e := range es {
		if typed[i], err = Typed(e); err != nil {
			return nil, err
		}
	}
	return typed, nil
}

// formatter fills in a template, whose specifiers are %[position$][-][width]type.
type formatter struct {
	rest string
	args []value.Value
	// next is the argument for a specifier that has no position.
	next int
	zone *time.Location
}

var errSpecifier = sqlerr.New(sqlerr.InvalidParameter, `a specifier of format is %%s, %%I or %%L, with an optional position and width; write %%%% for a percent sign`)

func (f *formatter) run(env *Env) (value.Value, error) {
	var out []byte
	for {
		plain, rest, more := strings.Cut(f.rest, "%")
		if out = append(out, plain...); !more {
			return newText(value.View(out))
		}
		f.rest = rest
		text, err := f.specifier()
		if err == nil {
			err = env.charge(len(plain) + len(text) + 1)
		}
		if err != nil {
			return null, err
		}
		if out = append(out, text...); len(out) > MaxString {
			return null, errTooLong
		}
	}
}

func (f *formatter) accept(prefix string) (found bool) {
	f.rest, found = strings.CutPrefix(f.rest, prefix)
	return found
}

// number reads digits. It returns zero if there are none.
func (f *formatter) number() (int, error) {
	rest := strings.TrimLeft(f.rest, "0123456789")
	n, err := strconv.ParseInt("0"+f.rest[:len(f.rest)-len(rest)], 10, 32)
	f.rest = rest
	if err != nil {
		return 0, outOfRange(tInt)
	}
	return int(n), nil
}

// position reads n$. It returns zero if that is not next.
func (f *formatter) position() (int, error) {
	start := f.rest
	switch n, err := f.number(); {
	case err != nil:
		return 0, err
	case !f.accept("$"):
		f.rest = start
		return 0, nil
	case n == 0:
		return 0, errSpecifier
	default:
		return n, nil
	}
}

// take returns the argument at a position, or the next one for zero.
func (f *formatter) take(position int) (value.Value, error) {
	if position > 0 {
		f.next = position - 1
	}
	if f.next >= len(f.args) {
		return null, sqlerr.New(sqlerr.InvalidParameter, "too few arguments for format")
	}
	f.next++
	return f.args[f.next-1], nil
}

// width is negative for a text that is padded on its right.
func (f *formatter) width() (int, error) {
	left := false
	for f.accept("-") {
		left = true
	}
	read := f.number
	if f.accept("*") {
		read = f.widthArgument
	}
	n, err := read()
	if left && n > 0 {
		n = -n
	}
	return n, err
}

func (f *formatter) widthArgument() (int, error) {
	position, err := f.position()
	if err != nil {
		return 0, err
	}
	v, err := f.take(position)
	if err != nil || v.IsNull() {
		return 0, err
	}
	if v, err = FromText(tInt, ToText(v)); err == nil && absolute(v.Int()) > math.MaxInt32 {
		err = outOfRange(tInt)
	}
	return int(v.Int()), err
}

// specifier reads what follows a percent sign, and returns the text for it.
func (f *formatter) specifier() (string, error) {
	if f.accept("%") {
		return "%", nil
	}
	position, err := f.position()
	if err != nil {
		return "", err
	}
	width, err := f.width()
	if err != nil {
		return "", err
	}
	text, err := f.argument(position)
	if err != nil {
		return "", err
	}
	missing := max(width, -width) - int(runeCount(text))
	switch {
	case missing <= 0:
		return text, nil
	case missing > MaxString:
		return "", errTooLong
	case width < 0:
		return text + strings.Repeat(" ", missing), nil
	}
	return strings.Repeat(" ", missing) + text, nil
}

// argument reads a specifier's type, and writes an argument as that.
func (f *formatter) argument(position int) (string, error) {
	if f.rest == "" || strings.IndexByte("sIL", f.rest[0]) < 0 {
		return "", errSpecifier
	}
	kind := f.rest[0]
	f.rest = f.rest[1:]
	v, err := f.take(position)
	switch {
	case err != nil, v.IsNull() && kind == 's':
		return "", err
	case v.IsNull() && kind == 'L':
		return "NULL", nil
	case v.IsNull():
		return "", sqlerr.New(sqlerr.NullValue, "NULL cannot be formatted as an identifier")
	}
	text := value.View(AppendOutput(nil, v, f.zone))
	switch kind {
	case 'I':
		return QuoteIdent(text), nil
	case 'L':
		return quoteLiteral(text), nil
	}
	return text, nil
}
