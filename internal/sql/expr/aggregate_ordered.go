package expr

import (
	"math"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// The folds of the calls with WITHIN GROUP are fed in order by a sortingFold. That holds the rows, and accounts for their memory.

// percentileFold takes a value, and the fraction or the array of fractions to find.
type percentileFold struct {
	sorted    []value.Value
	fractions value.Value
	at        func(sorted []value.Value, fraction float64) (value.Value, error)
}

func (f *percentileFold) Add(inputs []value.Value) error {
	if f.sorted != nil && value.Compare(f.fractions, inputs[1]) != 0 {
		return sqlerr.New(sqlerr.Grouping, "the fraction of a percentile must be the same for all rows of a group")
	}
	f.sorted, f.fractions = append(f.sorted, inputs[0]), inputs[1]
	return nil
}

func (f *percentileFold) Result() (value.Value, error) {
	find := func(v value.Value) (value.Value, error) {
		if fraction := v.Float(); fraction >= 0 && fraction <= 1 {
			return f.at(f.sorted, fraction)
		}
		return null, sqlerr.New(sqlerr.OutOfRange, "the fraction of a percentile must be between 0 and 1")
	}
	if f.fractions.Kind() != value.Array {
		if f.fractions.IsNull() {
			return null, nil
		}
		return find(f.fractions)
	}
	size := 0
	return f.fractions.MapElements(func(fraction value.Value) (value.Value, error) {
		v, err := find(fraction)
		if size += len(v.Str()); size > MaxString {
			return null, errTooLong
		}
		return v, err
	})
}

func (f *percentileFold) Bytes() int { return 0 }

func discretePercentile(sorted []value.Value, fraction float64) (value.Value, error) {
	return sorted[max(int(math.Ceil(fraction*float64(len(sorted))))-1, 0)], nil
}

func continuousPercentile(sorted []value.Value, fraction float64) (value.Value, error) {
	at, share := math.Modf(fraction * float64(len(sorted)-1))
	low := sorted[int(at)]
	if share == 0 {
		return low, nil
	}
	high := sorted[int(at)+1]
	if low.Kind() == value.Double {
		return value.NewDouble(low.Float() + float64(share*(high.Float()-low.Float()))), nil
	}
	gap, err := subtractIntervals(high, low)
	if err == nil {
		gap, err = scaleInterval(gap, func(f float64) float64 { return f * share })
	}
	if err != nil {
		return null, err
	}
	return addIntervals(low, gap)
}

// modeFold finds the first of the longest runs of equal values.
type modeFold struct {
	best, current value.Value
	longest, run  int
}

func (f *modeFold) Add(inputs []value.Value) error {
	if Compare(f.current, inputs[0]) != 0 {
		f.current, f.run = inputs[0], 0
	}
	if f.run++; f.run > f.longest {
		f.best, f.longest = f.current, f.run
	}
	return nil
}

func (f *modeFold) Result() (value.Value, error) { return f.best, nil }
func (f *modeFold) Bytes() int                   { return 0 }

// percentileSignatures returns those for values of one type.
func percentileSignatures(t value.Type) []overload {
	all := []overload{taking(t, tDouble, t)}
	if t.Kind != value.Array {
		all = append(all, taking(t, value.ArrayOf(tDouble), value.ArrayOf(t)))
	}
	return all
}

func orderedAggregates() map[string]aggregateFunction {
	percentile := func(at func([]value.Value, float64) (value.Value, error), types func(key value.Type) []value.Type) aggregateFunction {
		bind := func(name string, args []*Expr) ([]*Expr, value.Type, error) {
			var overloads []overload
			for _, t := range types(args[0].Type) {
				overloads = append(overloads, percentileSignatures(t)...)
			}
			if len(args) == 2 && args[1].unknown() { // a parameter or a literal is one fraction
				overloads = filter(overloads, func(o overload) bool { return o.params[1] == tDouble })
			}
			return signatures(overloads...)(name, args)
		}
		return aggregateFunction{bind: bind, withinGroup: true, newFold: func(*Aggregate) Accumulator { return &percentileFold{at: at} }}
	}
	return map[string]aggregateFunction{
		"percentile_cont": percentile(continuousPercentile, func(value.Type) []value.Type { return []value.Type{tDouble, tInterval} }),
		"percentile_disc": percentile(discretePercentile, func(key value.Type) []value.Type {
			if key.Kind == value.Null {
				key = tText
			}
			return []value.Type{unbounded(key)}
		}),
		"mode": {
			bind:        ofAnyType(func(t value.Type) (value.Type, error) { return unbounded(t), nil }),
			newFold:     func(*Aggregate) Accumulator { return new(modeFold) },
			withinGroup: true,
		},
	}
}
