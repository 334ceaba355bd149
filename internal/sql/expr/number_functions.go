package expr

import (
	"math"
	"strings"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

var errBuckets = sqlerr.New(sqlerr.InvalidWidthBucket,
	"width_bucket needs a count above zero, bounds that are finite and differ, and a value that is not NaN")

// isNaN and isFiniteNumber take a Decimal or a Double.
func isNaN(v value.Value) bool {
	if v.Kind() == value.Decimal {
		return v.Str() == "NaN"
	}
	return math.IsNaN(v.Float())
}

func isFiniteNumber(v value.Value) bool {
	if v.Kind() == value.Decimal {
		return isFinite(v)
	}
	return !isNaN(v) && !math.IsInf(v.Float(), 0)
}

// widthBucket returns the function that numbers a value's bucket. inside does that from zero, for a value between the bounds.
func widthBucket(inside func(v, from, to value.Value, count int64) int64) meteredFunc {
	return func(_ *Env, args meteredArgs) (value.Value, error) {
		v, from, to, count := args[0], args[1], args[2], args[3].Int()
		direction := value.Compare(to, from)
		switch {
		case count <= 0 || direction == 0 || isNaN(v) || !isFiniteNumber(from) || !isFiniteNumber(to):
			return null, errBuckets
		case value.Compare(v, from) == -direction:
			return value.NewInt(0), nil
		case value.Compare(v, to) != -direction:
			return newInt(tInt, count+1, true)
		}
		return value.NewInt(inside(v, from, to, count) + 1), nil
	}
}

func floatBucket(v, from, to value.Value, count int64) int64 {
	// Halving keeps a difference from overflowing.
	distance, width := v.Float()/2-from.Float()/2, to.Float()/2-from.Float()/2
	if scaled := float64(count) * distance; !math.IsInf(scaled, 0) {
		return min(int64(scaled/width), count-1)
	}
	return min(int64(float64(count)*(distance/width)), count-1)
}

func decimalBucket(v, from, to value.Value, count int64) int64 {
	var distance, width, start, times decimal
	start.set(from).digits.Neg(&start.digits)
	distance.set(v).add(&start)
	width.set(to).add(&start)
	distance.digits.Mul(&distance.digits, times.digits.SetInt64(count))
	return distance.quotient(&width, 0, downward).digits.Int64()
}

// bucketAmong counts the thresholds, which are in rising order, that a value has reached.
func bucketAmong(v, thresholds value.Value) (value.Value, error) {
	var reached int64
	for threshold := range thresholds.Elements() {
		if threshold.IsNull() {
			return null, sqlerr.New(sqlerr.NullValue, "the thresholds of width_bucket must not be NULL")
		}
		reached += oneIf(value.Compare(v, threshold) >= 0)
	}
	return value.NewInt(reached), nil
}

func gcd(a, b int64) (int64, bool) {
	x, y := absolute(a), absolute(b)
	for y != 0 {
		x, y = y, x%y
	}
	return int64(x), x <= math.MaxInt64
}

func lcm(a, b int64) (int64, bool) {
	if a == 0 || b == 0 {
		return 0, true
	}
	divisor, _ := gcd(a, b)
	product, ok := multiplyInts(a/divisor, b)
	return max(product, -product), ok && product != math.MinInt64
}

// withinOne returns a function that is defined from -1 to 1.
func withinOne(f func(float64) float64) func1 {
	return func(v value.Value) (value.Value, error) {
		if math.Abs(v.Float()) > 1 {
			return null, outOfRange(tDouble)
		}
		return value.NewDouble(f(v.Float())), nil
	}
}

func trimScale(v value.Value) (value.Value, error) {
	if scaleOf(v) == 0 {
		return v, nil
	}
	return value.FromString(value.Decimal, strings.TrimSuffix(strings.TrimRight(v.Str(), "0"), ".")), nil
}

func numberOverloads() []overload {
	all := []overload{
		defMetered("width_bucket", []value.Type{tDouble, tDouble, tDouble, tInt}, tInt, widthBucket(floatBucket)),
		defMetered("width_bucket", []value.Type{tDecimal, tDecimal, tDecimal, tInt}, tInt, widthBucket(decimalBucket)),
		def2("width_bucket", anyElement, anyArray, tInt, bucketAmong),
		def1("asin", tDouble, tDouble, withinOne(math.Asin)),
		def1("acos", tDouble, tDouble, withinOne(math.Acos)),
		def1("atan", tDouble, tDouble, floatFunc(tDouble, math.Atan)),
		def1("cot", tDouble, tDouble, periodic(func(f float64) float64 { return 1 / math.Tan(f) })),
		def1("trim_scale", tDecimal, tDecimal, trimScale),
		def1("scale", tDecimal, tInt, func(v value.Value) (value.Value, error) {
			if !isFinite(v) {
				return null, nil
			}
			return value.NewInt(int64(scaleOf(v))), nil
		}),
	}
	for _, t := range []value.Type{tInt, tBigint} {
		all = append(all, def2("gcd", t, t, t, intArithmetic(t, gcd)), def2("lcm", t, t, t, intArithmetic(t, lcm)))
	}
	for _, t := range []value.Type{tInt, tBigint, tDecimal, tReal, tDouble} {
		all = append(all, def2("to_char", t, tText, tText, formatNumber))
	}
	return all
}
