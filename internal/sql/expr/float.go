package expr

import (
	"math"

	"github.com/ingestd/ingestd/internal/value"
)

// newFloat rounds f to t. An infinity or a zero that the operands do not
// account for is an overflow or an underflow.
func newFloat(t value.Type, f float64, mayBeInfinite, mayBeZero bool) (value.Value, error) {
	v := value.NewDouble(f)
	if t.Kind == value.Real {
		v = value.NewReal(float32(f))
	}
	f = v.Float()
	if math.IsInf(f, 0) && !mayBeInfinite || f == 0 && !mayBeZero {
		return null, outOfRange(t)
	}
	return v, nil
}

func eitherInfinite(a, b float64) bool { return math.IsInf(a, 0) || math.IsInf(b, 0) }

func addFloats(t value.Type, a, b float64) (value.Value, error) {
	return newFloat(t, a+b, eitherInfinite(a, b), true)
}

func subtractFloats(t value.Type, a, b float64) (value.Value, error) { return addFloats(t, a, -b) }

func multiplyFloats(t value.Type, a, b float64) (value.Value, error) {
	return newFloat(t, a*b, eitherInfinite(a, b), a == 0 || b == 0)
}

func divideFloats(t value.Type, a, b float64) (value.Value, error) {
	if b == 0 && !math.IsNaN(a) {
		return null, errDivisionByZero
	}
	return newFloat(t, a/b, math.IsInf(a, 0), a == 0 || math.IsInf(b, 0))
}

func powerFloats(t value.Type, a, b float64) (value.Value, error) {
	switch {
	case a == 0 && b < 0:
		return null, errZeroPower
	case a < 0 && !math.IsNaN(b) && b != math.Floor(b):
		return null, errComplexPower
	}
	return newFloat(t, math.Pow(a, b), eitherInfinite(a, b), a == 0 || eitherInfinite(a, b))
}

func floatArithmetic(t value.Type, op func(t value.Type, a, b float64) (value.Value, error)) func2 {
	return func(a, b value.Value) (value.Value, error) { return op(t, a.Float(), b.Float()) }
}

func floatFunc(t value.Type, f func(float64) float64) func1 {
	return func(v value.Value) (value.Value, error) {
		return newFloat(t, f(v.Float()), math.IsInf(v.Float(), 0), true)
	}
}

func floatLogarithm(log func(float64) float64) func1 {
	return func(v value.Value) (value.Value, error) {
		if v.Float() <= 0 {
			return null, errLogarithm
		}
		return value.NewDouble(log(v.Float())), nil
	}
}

// log10 is exact for the powers of ten, which math.Log10 is not.
func log10(f float64) float64 {
	log := math.Log10(f)
	if whole := math.Round(log); math.Abs(whole) <= 308 && math.Pow10(int(whole)) == f {
		return whole
	}
	return log
}

func floatSqrt(v value.Value) (value.Value, error) {
	if v.Float() < 0 {
		return null, errSquareRoot
	}
	return value.NewDouble(math.Sqrt(v.Float())), nil
}

func floatExp(v value.Value) (value.Value, error) {
	infinite := math.IsInf(v.Float(), 0)
	return newFloat(tDouble, math.Exp(v.Float()), infinite, infinite)
}

func periodic(f func(float64) float64) func1 {
	return func(v value.Value) (value.Value, error) {
		if math.IsInf(v.Float(), 0) {
			return null, outOfRange(tDouble)
		}
		return value.NewDouble(f(v.Float())), nil
	}
}

func floatOverloads() []overload {
	const radiansPerDegree = math.Pi / 180
	all := []overload{
		def1("round", tDouble, tDouble, floatFunc(tDouble, math.RoundToEven)),
		def1("trunc", tDouble, tDouble, floatFunc(tDouble, math.Trunc)),
		def1("floor", tDouble, tDouble, floatFunc(tDouble, math.Floor)),
		def1("ceil ceiling", tDouble, tDouble, floatFunc(tDouble, math.Ceil)),
		def1("sign", tDouble, tDouble, floatFunc(tDouble, func(f float64) float64 { return float64(oneIf(f > 0) - oneIf(f < 0)) })),
		def1("sqrt", tDouble, tDouble, floatSqrt),
		def1("cbrt", tDouble, tDouble, floatFunc(tDouble, math.Cbrt)),
		def1("exp", tDouble, tDouble, floatExp),
		def1("ln", tDouble, tDouble, floatLogarithm(math.Log)),
		def1("log log10", tDouble, tDouble, floatLogarithm(log10)),
		def2("^ power pow", tDouble, tDouble, tDouble, floatArithmetic(tDouble, powerFloats)),
		def1("sin", tDouble, tDouble, periodic(math.Sin)),
		def1("cos", tDouble, tDouble, periodic(math.Cos)),
		def1("tan", tDouble, tDouble, periodic(math.Tan)),
		def2("atan2", tDouble, tDouble, tDouble, func(y, x value.Value) (value.Value, error) {
			return value.NewDouble(math.Atan2(y.Float(), x.Float())), nil
		}),
		def1("radians", tDouble, tDouble, floatFunc(tDouble, func(f float64) float64 { return f * radiansPerDegree })),
		def1("degrees", tDouble, tDouble, floatFunc(tDouble, func(f float64) float64 { return f / radiansPerDegree })),
		def1("pi", tDouble, tDouble, identity).withDefault(value.NewDouble(math.Pi)),
	}
	floats := []value.Type{tReal, tDouble}
	for _, t := range floats {
		all = append(all,
			def1("+", t, t, identity),
			def1("-", t, t, floatFunc(t, func(f float64) float64 { return -f })),
			def1("abs", t, t, floatFunc(t, math.Abs)))
		for _, u := range floats {
			wider := t
			if u != t {
				wider = tDouble
			}
			all = append(all,
				def2("+", t, u, wider, floatArithmetic(wider, addFloats)),
				def2("-", t, u, wider, floatArithmetic(wider, subtractFloats)),
				def2("*", t, u, wider, floatArithmetic(wider, multiplyFloats)),
				def2("/", t, u, wider, floatArithmetic(wider, divideFloats)))
		}
	}
	return all
}
