package cli

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/ingestd/ingestd/pipeline"
)

// lagLimit is the flag --max-lag.
type lagLimit struct {
	text    string
	offsets *int64
	age     *time.Duration
}

func (l *lagLimit) String() string { return l.text }
func (l *lagLimit) Type() string   { return "limit" }

func (l *lagLimit) Set(text string) error {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil && n >= 0 {
		*l = lagLimit{text: text, offsets: &n}
	} else if age, err := time.ParseDuration(text); err == nil && age >= 0 {
		*l = lagLimit{text: text, age: &age}
	} else {
		return errors.New("use a number of offsets, such as 10000, or a time, such as 30s")
	}
	return nil
}

// check says why a pipeline fails the probe.
func (l *lagLimit) check(p pipeline.Report) error {
	switch {
	case p.Halt != nil:
		return fmt.Errorf("pipeline %q is halted", p.Name)
	case l.text != "" && !p.LagKnown:
		return fmt.Errorf("pipeline %q has an unknown lag, as its source has not answered; its state is %s", p.Name, p.State)
	case l.offsets != nil && p.Lag > *l.offsets:
		return fmt.Errorf("pipeline %q has a lag of %s, above --max-lag %s", p.Name, plural(p.Lag, "offset"), l)
	case l.age != nil && p.LagSeconds > l.age.Seconds():
		return fmt.Errorf("pipeline %q has a lag of %.1fs, above --max-lag %s", p.Name, p.LagSeconds, l)
	case l.text == "" || p.Freshness == nil:
	case p.Freshness.Silent:
		return fmt.Errorf("pipeline %q has had neither an event nor a heartbeat for %.1fs, above its max_silence; %s", p.Name, p.Freshness.SilentSeconds, p.Freshness.Remedy)
	case l.age != nil && p.Freshness.AgeSeconds > l.age.Seconds():
		return fmt.Errorf("pipeline %q has had nothing that its source made in the last %.1fs, above --max-lag %s; %s", p.Name, p.Freshness.AgeSeconds, l, p.Freshness.Remedy)
	}
	return nil
}
