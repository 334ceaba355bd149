package value

import (
	"bytes"
	"math/big"
	"testing"

	"pgregory.net/rapid"
)

func TestIntervalsCompareByLength(t *testing.T) {
	length := func(v Value) *big.Int {
		months, days, micros := v.Interval()
		n := big.NewInt(int64(months)*30 + int64(days))
		n.Mul(n, big.NewInt(MicrosPerDay))
		return n.Add(n, big.NewInt(micros))
	}
	rapid.Check(t, func(t *rapid.T) {
		a, b := drawValue(t, Type{Kind: Interval}), drawValue(t, Type{Kind: Interval})
		if a.IsNull() || b.IsNull() {
			return
		}
		want := length(a).Cmp(length(b))
		if got := Compare(a, b); got != want {
			t.Fatalf("%v and %v compare %d, want %d", a, b, got, want)
		}
		if want <= 0 && Ordinal(a) > Ordinal(b) {
			t.Fatalf("%v has a larger ordinal than %v", a, b)
		}
	})
}

func TestEqualIntervalsHaveOneKey(t *testing.T) {
	month := AppendKey(nil, NewInterval(1, 0, 0))
	for _, v := range []Value{NewInterval(0, 30, 0), NewInterval(0, 0, 30*MicrosPerDay), NewInterval(2, -31, MicrosPerDay)} {
		if !bytes.Equal(AppendKey(nil, v), month) {
			t.Errorf("%v has another key than a month", v)
		}
	}
}

// checkForms reads back both of the texts that an interval is written as.
func checkForms(t rapid.TB, v Value) {
	for _, text := range []string{v.String(), string(AppendISOInterval(nil, v))} {
		if back, err := Parse(Type{Kind: Interval}, text); err != nil || back != v {
			t.Fatalf("%q reads back as %v, %v", text, back, err)
		}
	}
}

func TestAnIntervalsTextsReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		if v := drawValue(t, Type{Kind: Interval}); !v.IsNull() {
			checkForms(t, v)
		}
	})
}

func FuzzParseInterval(f *testing.F) {
	for _, text := range []string{"1 year 2 mons -3 days +04:05:06.7", "P1Y2M3W4DT5H6M-7.8S", "@ 1.5 weeks ago", "1-2 3 4:05", "-2562047788:00:54.775808"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		cast, err := ParseInterval(text)
		if err != nil {
			return
		}
		checkForms(t, cast)
		if exact, err := Parse(Type{Kind: Interval}, text); err == nil && exact != cast {
			t.Fatalf("%q is %v, and as a cast %v", text, exact, cast)
		}
	})
}
