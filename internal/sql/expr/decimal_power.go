package expr

import (
	"math"

	"github.com/cockroachdb/apd/v3"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

const (
	// maxSeriesDigits bounds a result that is summed as a series, whose cost
	// grows with the cube of its length.
	maxSeriesDigits = 500
	// maxExactDigits bounds the digits of a whole power worked out in full.
	maxExactDigits = 150_000
	guardDigits    = 12
)

func sqrtDecimal(v value.Value) (value.Value, error) {
	if signOf(v) < 0 {
		return null, errSquareRoot
	}
	if !isFinite(v) {
		return v, nil
	}
	weight, _ := leadingGroup(v)
	return sqrtToScale(v, inexactScale(2*weight+1, v))
}

func sqrtToScale(v value.Value, scale int) (value.Value, error) {
	var d decimal
	// Compute one digit more than the result has, to round by.
	d.set(v).rescale(2*(scale+1), towardZero)
	d.digits.Sqrt(&d.digits)
	d.scale = scale + 1
	return d.rescale(scale, halfAway).value()
}

// series calls compute with enough precision for a result whose first digit is near 10^power, and
// rounds the result to scale.
func series(power, scale int, compute func(c *apd.ErrDecimal, result *apd.Decimal)) (value.Value, error) {
	var d decimal
	if power+scale < -2 {
		return d.rescale(scale, halfAway).value()
	}
	if power+scale > maxSeriesDigits {
		return null, sqlerr.New(sqlerr.LimitExceeded,
			"an inexact power or logarithm may have %d digits at most: round its arguments", maxSeriesDigits)
	}
	c := apd.MakeErrDecimal(apd.BaseContext.WithPrecision(uint32(max(power+scale, minSignificant) + guardDigits)))
	var result apd.Decimal
	compute(&c, &result)
	if c.Err() != nil || result.Form != apd.Finite {
		return null, outOfRange(tDecimal)
	}
	d.digits.Set(&result.Coeff)
	if result.Negative {
		d.digits.Neg(&d.digits)
	}
	d.scale = -int(result.Exponent)
	return d.rescale(scale, halfAway).value()
}

func toAPD(v value.Value) *apd.Decimal {
	var d decimal
	d.set(v)
	return apd.NewWithBigInt(&d.digits, int32(-d.scale))
}

// roughLn estimates ln|v|, for a v that is not zero.
func roughLn(v value.Value) float64 {
	power, digits := magnitude(v)
	mantissa, unit := 0.0, 1.0
	for i := range min(len(digits), 18) {
		if digits[i] != '.' {
			mantissa += unit * float64(digits[i]-'0')
			unit /= 10
		}
	}
	return math.Log(mantissa) + float64(power)*math.Ln10
}

// lnPower estimates the power of ten of the first digit of ln(v).
func lnPower(v value.Value) int {
	if f := approximate(v); f < 0.9 || f > 1.1 {
		return int(math.Log10(math.Abs(roughLn(v))))
	}
	offset, _ := subtractDecimals(v, intDecimal(1)) // so near to one, it cannot overflow
	power, _ := magnitude(offset)
	return power
}

func lnDecimal(v value.Value) (value.Value, error) {
	if signOf(v) <= 0 {
		return null, errLogarithm
	}
	if !isFinite(v) {
		return v, nil
	}
	power := lnPower(v)
	return series(power, inexactScale(power, v), func(c *apd.ErrDecimal, result *apd.Decimal) { c.Ln(result, toAPD(v)) })
}

func logDecimal(base, v value.Value) (value.Value, error) {
	switch {
	case base.Str() == "NaN" || v.Str() == "NaN":
		return value.FromString(value.Decimal, "NaN"), nil
	case signOf(base) <= 0 || signOf(v) <= 0:
		return null, errLogarithm
	case !isFinite(base) || !isFinite(v):
		return viaFloat(divideFloats, v, base)
	case value.Compare(base, intDecimal(1)) == 0:
		return null, errDivisionByZero
	}
	power := lnPower(v) - lnPower(base)
	return series(power, inexactScale(power, base, v), func(c *apd.ErrDecimal, result *apd.Decimal) {
		c.Quo(result, c.Ln(new(apd.Decimal), toAPD(v)), c.Ln(new(apd.Decimal), toAPD(base)))
	})
}

// maxExponent is the least x for which PostgreSQL takes e^x to overflow.
const maxExponent = 6000

func expPower(x float64) int { return int(max(x, -maxExponent) * math.Log10E) }

func expDecimal(v value.Value) (value.Value, error) {
	x := approximate(v)
	if !isFinite(v) {
		return floatResult(floatExp(value.NewDouble(x)))
	}
	if x >= maxExponent {
		return null, outOfRange(tDecimal)
	}
	power := expPower(x)
	return series(power, inexactScale(power, v), func(c *apd.ErrDecimal, result *apd.Decimal) { c.Exp(result, toAPD(v)) })
}

func powerDecimals(base, exponent value.Value) (value.Value, error) {
	if !isFinite(base) || !isFinite(exponent) {
		return floatResult(powerFloats(tDouble, approximate(base), approximate(exponent)))
	}
	var x, n decimal
	x.set(base)
	n.set(exponent).rescale(0, towardZero)
	truncated, err := n.value()
	whole := value.Compare(truncated, exponent) == 0
	switch {
	case err != nil:
		return null, err
	case signOf(base) == 0 && signOf(exponent) < 0:
		return null, errZeroPower
	case signOf(base) < 0 && !whole:
		return null, errComplexPower
	}
	small := whole && n.digits.IsInt64() && tInt.HoldsInt(n.digits.Int64())
	if count := n.digits.Int64(); small && max(count, -count)*int64(len(base.Str())) <= maxExactDigits {
		return wholePower(&x, count, inexactScale(0, base))
	}
	if signOf(base) == 0 {
		return roundDecimal(intDecimal(0), minSignificant, halfAway)
	}
	ln := 0.0
	if size := roughLn(base); size != 0 {
		ln = size * approximate(exponent)
	}
	if !small && ln >= maxExponent || ln*math.Log10E > -minScale {
		return null, outOfRange(tDecimal)
	}
	power := expPower(ln)
	scale := inexactScale(power, base, exponent)
	if small {
		scale = inexactScale(0, base)
	}
	return series(power, scale, func(c *apd.ErrDecimal, result *apd.Decimal) {
		size := toAPD(base)
		c.Exp(result, c.Mul(new(apd.Decimal), c.Ln(new(apd.Decimal), size.Abs(size)), toAPD(exponent)))
		result.Negative = signOf(base) < 0 && n.digits.Bit(0) == 1
	})
}

func wholePower(x *decimal, n int64, scale int) (value.Value, error) {
	var power, one decimal
	power.digits.Exp(&x.digits, apd.NewBigInt(max(n, -n)), nil)
	power.scale = x.scale * int(max(n, -n))
	if n < 0 {
		return one.set(intDecimal(1)).quotient(&power, scale, halfAway).value()
	}
	return power.rescale(scale, halfAway).value()
}
