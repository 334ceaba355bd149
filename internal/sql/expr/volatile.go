package expr

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"math"

	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// randomBytes reads from the system's source if env has none.
func randomBytes(env *Env, n int) ([]byte, error) {
	source := env.Random
	b := make([]byte, n)
	if source == nil {
		source = rand.Reader
	}
	if _, err := io.ReadFull(source, b); err != nil {
		return nil, fmt.Errorf("reading random bytes: %w", err)
	}
	return b, nil
}

// roundedNow defines the current time with so many digits of a second.
func roundedNow(name string, t value.Type) overload {
	const mostDigits = 6
	o := defN(name, []value.Type{tInt}, t, func(env *Env, args []value.Value) (value.Value, error) {
		digits := args[0].Int()
		if digits < 0 {
			return null, sqlerr.New(sqlerr.InvalidParameter, "the precision of %s must not be negative", name)
		}
		now, err := convertInstant(env.Zone, value.FromInt(value.TimestampTZ, env.Now), t.Kind)
		unit := int64(math.Pow10(mostDigits - int(min(digits, mostDigits))))
		return value.FromInt(t.Kind, (now.Int()+unit/2)/unit*unit), err
	})
	o.traits = momentary
	return o
}

func volatileOverloads() []overload {
	now := func(names string, t value.Type) overload {
		return defVolatile(names, t, momentary, func(env *Env) (value.Value, error) {
			return convertInstant(env.Zone, value.FromInt(value.TimestampTZ, env.Now), t.Kind)
		})
	}
	return []overload{
		roundedNow("current_timestamp", tTimestampTZ),
		roundedNow("localtimestamp", tTimestamp),
		roundedNow("localtime", tTime),
		now("now current_timestamp transaction_timestamp statement_timestamp", tTimestampTZ),
		now("localtimestamp", tTimestamp),
		now("current_date", tDate),
		now("localtime", tTime),
		defVolatile("unique_rowid", tBigint, random, func(env *Env) (value.Value, error) {
			if env.NextRowID == nil {
				return null, sqlerr.New(sqlerr.NotSupported, "unique_rowid() cannot be used here")
			}
			return value.NewInt(env.NextRowID()), nil
		}),
		defVolatile("gen_random_uuid", tUUID, random, func(env *Env) (value.Value, error) {
			b, err := randomBytes(env, 16)
			if err != nil {
				return null, err
			}
			b[6] = b[6]&0x0f | 0x40 // version 4
			b[8] = b[8]&0x3f | 0x80 // variant 1
			return value.FromString(value.UUID, string(b)), nil
		}),
		defVolatile("random", tDouble, random, func(env *Env) (value.Value, error) {
			b, err := randomBytes(env, 8)
			if err != nil {
				return null, err
			}
			return value.NewDouble(float64(binary.BigEndian.Uint64(b)>>11) / (1 << 53)), nil
		}),
	}
}
