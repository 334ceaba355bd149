package expr

import (
	"context"
	"errors"
	"testing"
)

func TestALongCallIsRefusedBeforeItStarts(t *testing.T) {
	for _, text := range []string{
		"repeat('x', 3000000) LIKE '%' || repeat('_', 60000) || 'y%'",
		"repeat('x', 3000000) ILIKE '%' || repeat('_', 60000) || 'y%'",
		"repeat('x', 60000) LIKE '%' || repeat('_', 30000) || 'y%'", // short enough to be folded
		"repeat('x', 3000000) ~ '(x|y){1000}z'",
		"regexp_replace(repeat('x', 3000000), repeat('x?', 1000) || 'z', '')",
		"ltrim(repeat('é', 1000000), repeat('è', 30000) || 'é')",
		"repeat('x', 60000000)",
		"lpad('x', 60000000)",
	} {
		if _, err := compiled(text).Eval(&Env{RefuseLongCalls: true}); !errors.Is(err, ErrLongCall) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestCancellationIsNoticedBetweenCalls(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, text := range []string{"md5(repeat('x', 100000) || gen_random_uuid()::text)", "exp(length(gen_random_uuid()::text) / 7.0)"} {
		if _, err := compiled(text).Eval(&Env{Context: ctx, Random: zeros{}}); !errors.Is(err, context.Canceled) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
