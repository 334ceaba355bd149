package expr

import (
	"math"
	"strconv"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

var (
	errDivisionByZero = sqlerr.New(sqlerr.DivisionByZero, "division by zero")
	errLogarithm      = sqlerr.New(sqlerr.InvalidLogArgument, "cannot take the logarithm of zero or of a negative number")
	errSquareRoot     = sqlerr.New(sqlerr.InvalidPowerArgument, "cannot take the square root of a negative number")
	errZeroPower      = sqlerr.New(sqlerr.InvalidPowerArgument, "zero raised to a negative power is undefined")
	errComplexPower   = sqlerr.New(sqlerr.InvalidPowerArgument, "a negative number raised to a fractional power is not real")
)

func addInts(a, b int64) (int64, bool) {
	sum := a + b
	return sum, (sum > a) == (b > 0)
}

func subtractInts(a, b int64) (int64, bool) {
	difference := a - b
	return difference, (difference < a) == (b > 0)
}

func multiplyInts(a, b int64) (int64, bool) {
	product := a * b
	return product, a == 0 || product/a == b && (a != -1 || b != math.MinInt64)
}

func floorDiv(n, d int64) (quotient, rest int64) {
	quotient, rest = n/d, n%d
	if rest < 0 {
		return quotient - 1, rest + d
	}
	return quotient, rest
}

func newInt(t value.Type, n int64, ok bool) (value.Value, error) {
	if !ok || !t.HoldsInt(n) {
		return null, outOfRange(t)
	}
	return value.NewInt(n), nil
}

func intArithmetic(t value.Type, op func(a, b int64) (int64, bool)) func2 {
	return func(a, b value.Value) (value.Value, error) {
		n, ok := op(a.Int(), b.Int())
		return newInt(t, n, ok)
	}
}

func identity(v value.Value) (value.Value, error) { return v, nil }

func intOverloads() []overload {
	var all []overload
	for _, t := range intTypes {
		for _, u := range intTypes {
			wider := value.Type{Kind: value.Int, Size: max(t.Size, u.Size)}
			all = append(all,
				def2("+", t, u, wider, intArithmetic(wider, addInts)),
				def2("-", t, u, wider, intArithmetic(wider, subtractInts)),
				def2("*", t, u, wider, intArithmetic(wider, multiplyInts)),
				def2("/", t, u, wider, func(a, b value.Value) (value.Value, error) {
					if b.Int() == 0 {
						return null, errDivisionByZero
					}
					return newInt(wider, a.Int()/b.Int(), a.Int() != math.MinInt64 || b.Int() != -1)
				}))
		}
		// Bits that leave the type's width are lost, not an overflow.
		bitwise := func(op func(a, b int64) int64) func2 {
			spare := 64 - t.Size
			return func(a, b value.Value) (value.Value, error) {
				return value.NewInt(op(a.Int(), b.Int()) << spare >> spare), nil
			}
		}
		shiftMask := int64(max(t.Size, 32) - 1)
		all = append(all,
			def1("+", t, t, identity),
			def1("-", t, t, func(v value.Value) (value.Value, error) { return newInt(t, -v.Int(), v.Int() != math.MinInt64) }),
			def1("abs", t, t, func(v value.Value) (value.Value, error) {
				return newInt(t, max(v.Int(), -v.Int()), v.Int() != math.MinInt64)
			}),
			def2("% mod", t, t, t, func(a, b value.Value) (value.Value, error) {
				if b.Int() == 0 {
					return null, errDivisionByZero
				}
				return value.NewInt(a.Int() % b.Int()), nil
			}),
			def1("~", t, t, func(v value.Value) (value.Value, error) { return value.NewInt(^v.Int()), nil }),
			def2("&", t, t, t, bitwise(func(a, b int64) int64 { return a & b })),
			def2("|", t, t, t, bitwise(func(a, b int64) int64 { return a | b })),
			def2("#", t, t, t, bitwise(func(a, b int64) int64 { return a ^ b })),
			def2("<<", t, tInt, t, bitwise(func(a, b int64) int64 { return a << (b & shiftMask) })),
			def2(">>", t, tInt, t, bitwise(func(a, b int64) int64 { return a >> (b & shiftMask) })))
	}
	for _, t := range intTypes[1:] {
		all = append(all, def1("to_hex", t, tText, func(v value.Value) (value.Value, error) {
			return value.NewText(strconv.FormatUint(uint64(v.Int())&(math.MaxUint64>>(64-t.Size)), 16)), nil
		}))
	}
	return all
}
