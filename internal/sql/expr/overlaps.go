package expr

import (
	"time"

	"github.com/ingestd/ingestd/internal/value"
)

// A period is a side of OVERLAPS. If only one of its bounds is known, that is the start.
type period struct{ start, end value.Value }

// newPeriod takes a bound, and either the other bound or an interval from it.
func newPeriod(zone *time.Location, start, end value.Value) (_ period, err error) {
	switch {
	case end.Kind() != value.Interval:
	case start.IsNull():
		end = null
	case start.Kind() == value.Time:
		end, err = addToTime(1)(start, end)
	case start.Kind() == value.Timestamp:
		end, err = addInterval(start, end)
	default:
		end, err = shiftIn(zone, start, spanOf(end))
	}
	if start.IsNull() || !end.IsNull() && end.Int() < start.Int() {
		start, end = end, start
	}
	return period{start, end}, err
}

// overlaps takes a period to include its start and not its end, unless they are the same.
func (a period) overlaps(b period) value.Value {
	if a.start.IsNull() || b.start.IsNull() {
		return null
	}
	if b.start.Int() < a.start.Int() {
		a, b = b, a
	}
	together := a.start.Int() == b.start.Int()
	switch {
	case a.end.IsNull():
		return null
	case !together && b.start.Int() < a.end.Int():
		return value.NewBool(true)
	case b.end.IsNull():
		return null
	}
	return value.NewBool(together)
}

func overlapsOverloads() (all []overload) {
	build := withArgs(func(env *Env, args []*Expr) (value.Value, error) {
		bounds, err := evalAll(make([]value.Value, 0, len(args)), args, env)
		if err != nil {
			return null, err
		}
		a, err := newPeriod(env.Zone, bounds[0], bounds[1])
		if err != nil {
			return null, err
		}
		b, err := newPeriod(env.Zone, bounds[2], bounds[3])
		return a.overlaps(b), err
	})
	for _, t := range []value.Type{tTime, tTimestamp, tTimestampTZ} {
		for _, ends := range [][2]value.Type{{t, t}, {t, tInterval}, {tInterval, t}, {tInterval, tInterval}} {
			o := overload{names: "overlaps", params: []value.Type{t, ends[0], t, ends[1]}, result: tBool, takesNulls: true, build: build}
			if t == tTimestampTZ {
				o = o.inZone()
			}
			all = append(all, o)
		}
	}
	return all
}
