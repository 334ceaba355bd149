package expr

import (
	"math"
	"strconv"
	"strings"

	"github.com/cockroachdb/apd/v3"

	"github.com/ingestd/ingestd/internal/value"
)

// PostgreSQL's bounds on the scale of a result.
const (
	// minSignificant is how many digits an inexact result has at least.
	minSignificant = 16
	// maxInexactScale bounds the digits after the point of an inexact result,
	// and maxScale those of any.
	maxInexactScale = 1000
	maxScale        = 16383
	// minScale rounds even the largest number to zero.
	minScale = -131073
)

// int64Digits is how many decimal digits always fit in an int64.
const int64Digits = 18

// decimal is the finite number digits / 10^scale. Arithmetic is on the whole
// numbers, since SQL fixes a result's scale where apd.Context fixes its precision.
type decimal struct {
	digits apd.BigInt
	scale  int
}

func intDecimal(n int64) value.Value {
	return value.FromString(value.Decimal, strconv.FormatInt(n, 10))
}

// isFinite relies on NaN and the infinities being the only decimals that end in a letter.
func isFinite(v value.Value) bool {
	s := v.Str()
	return s[len(s)-1] <= '9'
}

// set assigns d the finite Decimal v.
func (d *decimal) set(v value.Value) *decimal {
	s := v.Str()
	whole, fraction, _ := strings.Cut(s, ".")
	d.scale = len(fraction)
	if len(s) > int64Digits {
		d.digits.SetString(whole+fraction, 10)
		return d
	}
	var n int64
	for i := range len(s) {
		if s[i] >= '0' {
			n = n*10 + int64(s[i]-'0')
		}
	}
	if s[0] == '-' {
		n = -n
	}
	d.digits.SetInt64(n)
	return d
}

func (d *decimal) value() (value.Value, error) {
	var buffer [40]byte
	var text []byte
	if d.digits.IsInt64() {
		text = strconv.AppendInt(buffer[:0], d.digits.Int64(), 10)
	} else {
		text = []byte(d.digits.String())
	}
	digits, negative := strings.CutPrefix(string(text), "-")
	return value.ScaledDecimal(negative, digits, d.scale)
}

func powerOfTen(z *apd.BigInt, n int) *apd.BigInt {
	if n <= int64Digits {
		return z.SetInt64(int64(math.Pow10(n)))
	}
	return z.Exp(apd.NewBigInt(10), apd.NewBigInt(int64(n)), nil)
}

type rounding uint8

const (
	halfAway rounding = iota
	towardZero
	downward
	upward
)

// divide sets z to z / by, rounded to a whole number.
func divide(z, by *apd.BigInt, mode rounding) {
	var rest, step apd.BigInt
	sign := z.Sign() * by.Sign()
	z.QuoRem(z, by, &rest)
	if rest.Sign() == 0 {
		return
	}
	var awayFromZero bool
	switch mode {
	case halfAway:
		rest.Add(&rest, &rest)
		awayFromZero = rest.CmpAbs(by) >= 0
	case downward:
		awayFromZero = sign < 0
	case upward:
		awayFromZero = sign > 0
	}
	if awayFromZero {
		z.Add(z, step.SetInt64(int64(sign)))
	}
}

func (d *decimal) rescale(scale int, mode rounding) *decimal {
	var factor apd.BigInt
	if scale > d.scale {
		d.digits.Mul(&d.digits, powerOfTen(&factor, scale-d.scale))
	} else if scale < d.scale {
		divide(&d.digits, powerOfTen(&factor, d.scale-scale), mode)
	}
	d.scale = scale
	return d
}

// alignWith brings both numbers to the larger of their scales.
func (d *decimal) alignWith(e *decimal) {
	scale := max(d.scale, e.scale)
	d.rescale(scale, halfAway)
	e.rescale(scale, halfAway)
}

// add adds e to d. It may raise e's scale.
func (d *decimal) add(e *decimal) *decimal {
	d.alignWith(e)
	d.digits.Add(&d.digits, &e.digits)
	return d
}

// quotient divides d by e, which must not be zero. It overwrites e.
func (d *decimal) quotient(e *decimal, scale int, mode rounding) *decimal {
	d.scale -= scale
	d.alignWith(e)
	divide(&d.digits, &e.digits, mode)
	d.scale = scale
	return d
}

func scaleOf(v value.Value) int {
	_, fraction, _ := strings.Cut(v.Str(), ".")
	return len(fraction)
}

func roundDecimal(v value.Value, scale int, mode rounding) (value.Value, error) {
	if !isFinite(v) || scaleOf(v) == scale {
		return v, nil
	}
	var d decimal
	d.set(v).rescale(scale, mode)
	if d.digits.Sign() == 0 {
		d.scale = max(scale, 0)
	}
	return d.value()
}

func signOf(v value.Value) int {
	return value.Compare(v, value.FromString(value.Decimal, "0"))
}

// viaFloat computes in floating point when at least one operand is NaN or infinite. Only the sign
// of a finite operand matters then.
func viaFloat(op func(t value.Type, a, b float64) (value.Value, error), a, b value.Value) (value.Value, error) {
	stand := func(v value.Value) float64 {
		if isFinite(v) {
			return float64(signOf(v))
		}
		return approximate(v)
	}
	return floatResult(op(tDouble, stand(a), stand(b)))
}

func floatResult(v value.Value, err error) (value.Value, error) {
	if err != nil {
		return null, err
	}
	return toDecimal(v)
}

// approximate returns the nearest float, which may be zero or infinite.
func approximate(v value.Value) float64 {
	f, _ := strconv.ParseFloat(v.Str(), 64)
	return f
}

func addDecimals(a, b value.Value) (value.Value, error) {
	if v, ok := inSmall(a, b, smallDecimal.plus); ok {
		return v, nil
	}
	if !isFinite(a) || !isFinite(b) {
		return viaFloat(addFloats, a, b)
	}
	var x, y decimal
	return x.set(a).add(y.set(b)).value()
}

func subtractDecimals(a, b value.Value) (value.Value, error) {
	if v, ok := inSmall(a, b, smallDecimal.minus); ok {
		return v, nil
	}
	if !isFinite(a) || !isFinite(b) {
		return viaFloat(subtractFloats, a, b)
	}
	var x, y decimal
	y.set(b)
	y.digits.Neg(&y.digits)
	return x.set(a).add(&y).value()
}

func multiplyDecimals(a, b value.Value) (value.Value, error) {
	if v, ok := inSmall(a, b, smallDecimal.times); ok {
		return v, nil
	}
	if !isFinite(a) || !isFinite(b) {
		return viaFloat(multiplyFloats, a, b)
	}
	var x, y decimal
	x.set(a)
	y.set(b)
	x.digits.Mul(&x.digits, &y.digits)
	x.scale += y.scale
	return x.rescale(min(x.scale, maxScale), halfAway).value()
}

// magnitude returns the power of ten of a number's first digit, and its digits
// from there on, among which may be the point. For zero they are 0 and "".
func magnitude(v value.Value) (int, string) {
	s := strings.TrimPrefix(v.Str(), "-")
	digits := strings.TrimLeft(s, "0.")
	if digits == "" {
		return 0, ""
	}
	if s[0] == '0' {
		return len(digits) - len(s) + 1, digits
	}
	whole, _, _ := strings.Cut(s, ".")
	return len(whole) - 1, digits
}

// leadingGroup returns the weight and value of a number's first digit in base 10,000. PostgreSQL
// stores numbers in that base, and derives the scale of a result from it.
func leadingGroup(v value.Value) (weight, group int) {
	power, digits := magnitude(v)
	for i := range power&3 + 1 {
		group *= 10
		if i < len(digits) && digits[i] != '.' {
			group += int(digits[i] - '0')
		}
	}
	return power >> 2, group
}

// inexactScale is the scale of a result whose first digit is near 10^power.
func inexactScale(power int, operands ...value.Value) int {
	scale := minSignificant - power
	for _, v := range operands {
		scale = max(scale, scaleOf(v))
	}
	return min(scale, maxInexactScale)
}

func divideDecimals(a, b value.Value) (value.Value, error) {
	aWeight, aGroup := leadingGroup(a)
	bWeight, bGroup := leadingGroup(b)
	weight := aWeight - bWeight
	if aGroup <= bGroup {
		weight--
	}
	return divideToScale(a, b, inexactScale(4*weight, a, b), halfAway)
}

func divideToScale(a, b value.Value, scale int, mode rounding) (value.Value, error) {
	if !isFinite(a) || !isFinite(b) {
		return viaFloat(divideFloats, a, b)
	}
	var x, y decimal
	y.set(b)
	if y.digits.Sign() == 0 {
		return null, errDivisionByZero
	}
	return x.set(a).quotient(&y, scale, mode).value()
}

func modDecimals(a, b value.Value) (value.Value, error) {
	switch {
	case signOf(b) == 0 && a.Str() != "NaN":
		return null, errDivisionByZero
	case !isFinite(a) || b.Str() == "NaN":
		return value.FromString(value.Decimal, "NaN"), nil
	case !isFinite(b):
		return a, nil
	}
	var x, y decimal
	x.set(a).alignWith(y.set(b))
	x.digits.Rem(&x.digits, &y.digits)
	return x.value()
}

func negateDecimal(v value.Value) (value.Value, error) {
	s, negative := strings.CutPrefix(v.Str(), "-")
	if !negative && s != "NaN" && signOf(v) != 0 {
		s = "-" + s
	}
	return value.FromString(value.Decimal, s), nil
}

func decimalOverloads() []overload {
	toScale := func(names string, mode rounding) overload {
		return def2(names, tDecimal, tInt, tDecimal, func(v, scale value.Value) (value.Value, error) {
			return roundDecimal(v, int(min(max(scale.Int(), minScale), maxScale)), mode)
		})
	}
	zero := value.NewInt(0)
	return []overload{
		def2("+", tDecimal, tDecimal, tDecimal, addDecimals),
		def2("-", tDecimal, tDecimal, tDecimal, subtractDecimals),
		def2("*", tDecimal, tDecimal, tDecimal, multiplyDecimals),
		def2("/", tDecimal, tDecimal, tDecimal, divideDecimals),
		def2("% mod", tDecimal, tDecimal, tDecimal, modDecimals),
		def2("div", tDecimal, tDecimal, tDecimal, func(a, b value.Value) (value.Value, error) {
			return divideToScale(a, b, 0, towardZero)
		}),
		def1("+", tDecimal, tDecimal, identity),
		def1("-", tDecimal, tDecimal, negateDecimal),
		def1("abs", tDecimal, tDecimal, func(v value.Value) (value.Value, error) {
			return value.FromString(value.Decimal, strings.TrimPrefix(v.Str(), "-")), nil
		}),
		def1("sign", tDecimal, tDecimal, func(v value.Value) (value.Value, error) {
			if v.Str() == "NaN" {
				return v, nil
			}
			return intDecimal(int64(signOf(v))), nil
		}),
		toScale("round", halfAway), toScale("round", halfAway).withDefault(zero),
		toScale("trunc", towardZero), toScale("trunc", towardZero).withDefault(zero),
		toScale("floor", downward).withDefault(zero),
		toScale("ceil ceiling", upward).withDefault(zero),
		def1("sqrt", tDecimal, tDecimal, sqrtDecimal).slow(),
		def1("exp", tDecimal, tDecimal, expDecimal).slow(),
		def1("ln", tDecimal, tDecimal, lnDecimal).slow(),
		def2("log", tDecimal, tDecimal, tDecimal, logDecimal).slow(),
		def1("log log10", tDecimal, tDecimal, func(v value.Value) (value.Value, error) { return logDecimal(intDecimal(10), v) }).slow(),
		def2("^ power pow", tDecimal, tDecimal, tDecimal, powerDecimals).slow(),
	}
}
