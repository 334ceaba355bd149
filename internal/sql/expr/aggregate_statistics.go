package expr

import (
	"math"

	"github.com/ingestd/ingestd/internal/value"
)

// A dispersion is a variance or, with root, a standard deviation.
type dispersion struct{ sample, root bool }

// divisor is what the sum of n squared deviations is divided by. The result is NULL unless that is above zero.
func (s dispersion) divisor(n int64) int64 { return n - oneIf(s.sample) }

// exactDispersionFold computes a dispersion from the exact sums of integers or decimals and of their squares.
type exactDispersionFold struct {
	dispersion
	sum, squares exactFold
}

func (f *exactDispersionFold) Add(inputs []value.Value) error {
	v := inputs[0]
	if err := f.sum.addSum(v, 1); err != nil {
		return err
	}
	if v.Kind() == value.Int {
		if square, ok := multiplyInts(v.Int(), v.Int()); ok {
			return f.squares.addSum(value.NewInt(square), 1)
		}
		v = intDecimal(v.Int())
	}
	square, err := multiplyDecimals(v, v)
	if err != nil {
		return err
	}
	return f.squares.addSum(square, 1)
}

func (f *exactDispersionFold) Result() (value.Value, error) {
	n := f.sum.n
	if f.divisor(n) <= 0 {
		return null, nil
	}
	if !f.sum.special.IsNull() {
		return value.FromString(value.Decimal, "NaN"), nil
	}
	deviations, err := f.deviations()
	if err != nil || signOf(deviations) <= 0 {
		return intDecimal(0), err
	}
	divisor, err := multiplyDecimals(intDecimal(n), intDecimal(f.divisor(n)))
	if err != nil {
		return null, err
	}
	variance, err := divideDecimals(deviations, divisor)
	if err != nil || !f.root {
		return variance, err
	}
	return sqrtToScale(variance, scaleOf(variance))
}

// deviations returns n times the sum of the squared deviations from the mean.
func (f *exactDispersionFold) deviations() (value.Value, error) {
	sum, err := f.sum.total()
	if err != nil {
		return null, err
	}
	squares, err := f.squares.total()
	if err != nil {
		return null, err
	}
	if sum, err = multiplyDecimals(sum, sum); err != nil {
		return null, err
	}
	if squares, err = multiplyDecimals(squares, intDecimal(f.sum.n)); err != nil {
		return null, err
	}
	return subtractDecimals(squares, sum)
}

func (f *exactDispersionFold) state() (value.Value, error) {
	sum, err := f.sum.total()
	if err != nil || sum.IsNull() {
		return null, err
	}
	squares, err := f.squares.total()
	return value.NewArray(sum, squares, value.NewInt(f.sum.n)), err
}

func (f *exactDispersionFold) merge(state value.Value) error {
	n := state.Element(2).Int()
	if err := f.sum.addSum(state.Element(0), n); err != nil {
		return err
	}
	return f.squares.addSum(state.Element(1), n)
}

func (f *exactDispersionFold) Bytes() int { return f.sum.Bytes() + f.squares.Bytes() }

// moments are the count of some pairs of floats, their sums, and the sums of the products of their deviations from the means.
// They are updated by the method of Youngs and Cramer, which does not lose small deviations beside a large mean.
type moments struct{ n, x, y, xx, yy, xy float64 }

func (m *moments) add(x, y float64) error {
	wasFinite := !eitherInfinite(m.x, m.y)
	m.n++
	m.x += x
	m.y += y
	// The conversions keep a product from being fused with a sum, which would round differently on some processors.
	dx, dy := float64(x*m.n)-m.x, float64(y*m.n)-m.y
	scale := 1 / (m.n * max(m.n-1, 1))
	m.xx += float64(dx * dx * scale)
	m.yy += float64(dy * dy * scale)
	m.xy += float64(dx * dy * scale)
	if wasFinite && !eitherInfinite(x, y) && (eitherInfinite(m.x, m.y) || eitherInfinite(m.xx, m.yy)) {
		return outOfRange(tDouble)
	}
	return nil
}

// floatDispersionFold uses the method of moments on one column. It divides where that multiplies, to round as PostgreSQL does.
type floatDispersionFold struct {
	dispersion
	n, sum, squares float64
}

func (f *floatDispersionFold) Add(inputs []value.Value) error {
	x, wasFinite := inputs[0].Float(), !math.IsInf(f.sum, 0)
	f.n++
	f.sum += x
	deviation := float64(x*f.n) - f.sum
	f.squares += deviation * deviation / (f.n * max(f.n-1, 1))
	if wasFinite && !math.IsInf(x, 0) && eitherInfinite(f.sum, f.squares) {
		return outOfRange(tDouble)
	}
	return nil
}

func (f *floatDispersionFold) Result() (value.Value, error) {
	divisor := f.divisor(int64(f.n))
	if divisor <= 0 {
		return null, nil
	}
	if f.root {
		return value.NewDouble(math.Sqrt(f.squares / float64(divisor))), nil
	}
	return value.NewDouble(f.squares / float64(divisor)), nil
}

func (f *floatDispersionFold) Bytes() int { return 0 }

// A pairStatistic is computed from the moments of at least one pair. It is NULL unless it is defined.
type pairStatistic func(m moments) (result float64, defined bool)

var pairStatistics = map[string]pairStatistic{
	"corr":           func(m moments) (float64, bool) { return m.xy / math.Sqrt(m.xx*m.yy), m.xx != 0 && m.yy != 0 },
	"covar_pop":      func(m moments) (float64, bool) { return m.xy / m.n, true },
	"covar_samp":     func(m moments) (float64, bool) { return m.xy / (m.n - 1), m.n > 1 },
	"regr_avgx":      func(m moments) (float64, bool) { return m.x / m.n, true },
	"regr_avgy":      func(m moments) (float64, bool) { return m.y / m.n, true },
	"regr_sxx":       func(m moments) (float64, bool) { return m.xx, true },
	"regr_syy":       func(m moments) (float64, bool) { return m.yy, true },
	"regr_sxy":       func(m moments) (float64, bool) { return m.xy, true },
	"regr_slope":     func(m moments) (float64, bool) { return m.xy / m.xx, m.xx != 0 },
	"regr_intercept": func(m moments) (float64, bool) { return (m.y - m.x*m.xy/m.xx) / m.n, m.xx != 0 },
	"regr_r2": func(m moments) (float64, bool) {
		if m.yy == 0 {
			return 1, m.xx != 0
		}
		return m.xy * m.xy / (m.xx * m.yy), m.xx != 0
	},
}

// pairFold takes y and then x. Without a statistic it counts the pairs.
type pairFold struct {
	moments
	statistic pairStatistic
}

func (f *pairFold) Add(inputs []value.Value) error {
	if inputs[1].IsNull() {
		return nil
	}
	return f.add(inputs[1].Float(), inputs[0].Float())
}

func (f *pairFold) Result() (value.Value, error) {
	if f.statistic == nil {
		return value.NewInt(int64(f.n)), nil
	}
	if result, defined := f.statistic(f.moments); defined && f.n > 0 {
		return value.NewDouble(result), nil
	}
	return null, nil
}

func (f *pairFold) Bytes() int { return 0 }

func statisticalAggregates() map[string]aggregateFunction {
	ofPairs := func(result value.Type, statistic pairStatistic) aggregateFunction {
		return aggregateFunction{
			bind:    signatures(taking(tDouble, tDouble, result)),
			newFold: func(*Aggregate) Accumulator { return &pairFold{statistic: statistic} },
		}
	}
	all := map[string]aggregateFunction{"regr_count": ofPairs(tBigint, nil)}
	for name, statistic := range pairStatistics {
		all[name] = ofPairs(tDouble, statistic)
	}
	bind := signatures(taking(value.Smallint, tDecimal), taking(tInt, tDecimal), taking(tBigint, tDecimal), taking(tDecimal, tDecimal),
		taking(tDouble, tDouble))
	for name, s := range map[string]dispersion{
		"var_pop": {}, "var_samp": {sample: true}, "variance": {sample: true},
		"stddev_pop": {root: true}, "stddev_samp": {sample: true, root: true}, "stddev": {sample: true, root: true},
	} {
		all[name] = aggregateFunction{bind: bind, newFold: func(call *Aggregate) Accumulator {
			if call.Type == tDouble {
				return &floatDispersionFold{dispersion: s}
			}
			return &exactDispersionFold{dispersion: s}
		}}
	}
	return all
}
