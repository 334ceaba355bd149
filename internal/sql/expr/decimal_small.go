package expr

import (
	"math"
	"math/bits"

	"github.com/ingestd/ingestd/internal/value"
)

// smallDecimal is the number digits / 10^scale. Nearly all decimals are one, and their arithmetic needs no big integers.
type smallDecimal struct {
	digits int64
	scale  int
}

// smallDecimalOf reads a Decimal, if that is finite and short enough.
func smallDecimalOf(v value.Value) (d smallDecimal, ok bool) {
	s := v.Str()
	if len(s) > int64Digits || !isFinite(v) {
		return d, false
	}
	for i := range len(s) {
		switch c := s[i]; {
		case c >= '0':
			d.digits = d.digits*10 + int64(c-'0')
		case c == '.':
			d.scale = len(s) - i - 1
		}
	}
	if s[0] == '-' {
		d.digits = -d.digits
	}
	return d, true
}

// inSmall computes on two Decimals if they and the result are small.
func inSmall(a, b value.Value, op func(x, y smallDecimal) (smallDecimal, bool)) (value.Value, bool) {
	x, xSmall := smallDecimalOf(a)
	y, ySmall := smallDecimalOf(b)
	if !xSmall || !ySmall {
		return null, false
	}
	result, ok := op(x, y)
	if !ok {
		return null, false
	}
	return result.value(), true
}

func absolute(n int64) uint64 {
	if n < 0 {
		return -uint64(n)
	}
	return uint64(n)
}

func (d smallDecimal) times(e smallDecimal) (smallDecimal, bool) {
	high, low := bits.Mul64(absolute(d.digits), absolute(e.digits))
	return smallDecimal{d.digits * e.digits, d.scale + e.scale}, high == 0 && low <= math.MaxInt64
}

func (d smallDecimal) plus(e smallDecimal) (sum smallDecimal, ok bool) {
	if d.scale > e.scale {
		d, e = e, d
	}
	for ok = true; ok && d.scale < e.scale; {
		d, ok = d.times(smallDecimal{digits: 10, scale: 1})
	}
	digits, added := addInts(d.digits, e.digits)
	return smallDecimal{digits, e.scale}, ok && added
}

func (d smallDecimal) minus(e smallDecimal) (smallDecimal, bool) {
	e.digits = -e.digits
	return d.plus(e)
}

func (d smallDecimal) large() *decimal {
	large := &decimal{scale: d.scale}
	large.digits.SetInt64(d.digits)
	return large
}

func (d smallDecimal) value() value.Value {
	var text [3 * int64Digits]byte // a product has up to twice the scale
	at := len(text)
	rest := absolute(d.digits)
	for place := 0; rest > 0 || place <= d.scale; place++ {
		if place == d.scale && place > 0 {
			at--
			text[at] = '.'
		}
		at--
		text[at] = '0' + byte(rest%10)
		rest /= 10
	}
	if d.digits < 0 {
		at--
		text[at] = '-'
	}
	return value.FromString(value.Decimal, string(text[at:]))
}
