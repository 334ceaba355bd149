package main

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"time"
)

// The targets are limits on ingestd's time over PostgreSQL's.
const meanTarget, worstTarget = 1, 3

// A timing is a query's median times.
type timing struct {
	name              string
	rows              int
	ingestd, postgres time.Duration
}

func (t timing) ratio() float64 { return float64(t.ingestd) / float64(t.postgres) }

func median(times []time.Duration) time.Duration {
	sorted := slices.Sorted(slices.Values(times))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// A report prints a set's results as Markdown, a row at a time.
type report struct {
	out      io.Writer
	timings  []timing
	failures int
}

func newReport(out io.Writer, name string, s scale) *report {
	r := &report{out: out}
	fmt.Fprintf(out, "\n## %s at scale %v\n\n", name, s)
	r.printRow("Query", "Rows", "ingestd, ms", "postgres, ms", "Ratio")
	r.printRow("---", "--:", "--:", "--:", "--:")
	return r
}

func (r *report) printRow(name, rows, ingestd, postgres, ratio string) {
	fmt.Fprintf(r.out, "| %-14s | %6s | %11s | %12s | %7s |\n", name, rows, ingestd, postgres, ratio)
}

func (r *report) add(t timing) {
	r.timings = append(r.timings, t)
	millis := func(d time.Duration) string { return fmt.Sprintf("%.3f", 1000*d.Seconds()) }
	r.printRow(t.name, number(t.rows), millis(t.ingestd), millis(t.postgres), fmt.Sprintf("%.2f", t.ratio()))
}

func (r *report) addFailure(name string) {
	r.failures++
	r.printRow(name, "", "", "", "failed")
}

// summarise counts no target as met if a query failed, since that one may have been the slowest.
func (r *report) summarise() {
	fmt.Fprintln(r.out)
	if r.failures > 0 {
		fmt.Fprintf(r.out, "- **Failed**: %d of %d queries, which the figures leave out\n", r.failures, r.failures+len(r.timings))
	}
	if len(r.timings) == 0 {
		return
	}
	verdict := func(met bool) string {
		if met && r.failures == 0 {
			return "Target met"
		}
		return "**Target missed**"
	}
	var logs float64
	for _, t := range r.timings {
		logs += math.Log(t.ratio())
	}
	mean := math.Exp(logs / float64(len(r.timings)))
	worst := slices.MaxFunc(r.timings, func(a, b timing) int { return cmp.Compare(a.ratio(), b.ratio()) })
	fmt.Fprintf(r.out, "- %s: a geometric mean of the ratios of at most %d (%.2f)\n", verdict(mean <= meanTarget), meanTarget, mean)
	fmt.Fprintf(r.out, "- %s: no ratio over %d (%.2f, for %s)\n", verdict(worst.ratio() <= worstTarget), worstTarget, worst.ratio(), worst.name)
}
