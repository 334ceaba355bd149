package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

const mib = 1 << 20

// A sample is a sorted list of measurements.
type sample []float64

func sampleOf[T any](results []T, figure func(T) float64) sample {
	s := make(sample, len(results))
	for i, r := range results {
		s[i] = figure(r)
	}
	slices.Sort(s)
	return s
}

func sorted(measurements []float64) sample { return slices.Sorted(slices.Values(measurements)) }

func millis(times []time.Duration) sample {
	return sampleOf(times, func(d time.Duration) float64 { return d.Seconds() * 1000 })
}

func (s sample) median() float64 { return (s[(len(s)-1)/2] + s[len(s)/2]) / 2 }
func (s sample) max() float64    { return s[len(s)-1] }

// p99 is the 99th percentile, by nearest rank.
func (s sample) p99() float64 { return s[int(math.Ceil(0.99*float64(len(s))))-1] }

// format gives the median, with the lowest and the highest where they differ.
func (s sample) format(decimals int) string {
	low, high := figure(s[0], decimals), figure(s.max(), decimals)
	if low == high {
		return low
	}
	return fmt.Sprintf("%s (%s–%s)", figure(s.median(), decimals), low, high)
}

// speeds has each contestant's speed in every round, in the order of the rounds.
type speeds map[string][]float64

// median is zero for a contestant that has no speed.
func (s speeds) median(name string) float64 {
	if len(s[name]) == 0 {
		return 0
	}
	return sorted(s[name]).median()
}

// ratio is the median of the rounds' own ratios, or zero if a contestant has no speed.
// The machine's speed drifts, and only runs of one round are close enough in time to be compared.
func (s speeds) ratio(ours, theirs string) float64 {
	var ratios sample
	for round := range min(len(s[ours]), len(s[theirs])) {
		ratios = append(ratios, s[ours][round]/s[theirs][round])
	}
	if ratios == nil {
		return 0
	}
	slices.Sort(ratios)
	return ratios.median()
}

// figure writes a number that is not negative, with commas between its thousands.
func figure(n float64, decimals int) string {
	text := strconv.FormatFloat(n, 'f', decimals, 64)
	for at := strings.Index(text+".", ".") - 3; at > 0; at -= 3 {
		text = text[:at] + "," + text[at:]
	}
	return text
}

func count(n int) string { return figure(float64(n), 0) }

// A section is what a scenario found.
type section struct {
	// about says what was run.
	about    string
	table    [][]string
	verdicts []string
	// headline is the main scenario's alone.
	headline string
	// chart may be nil.
	chart *chart
}

func newSection(s scenario, note string, headings ...string) *section {
	about := count(s.events) + " events, one round."
	if s.rounds > 1 {
		about = fmt.Sprintf("%s events; medians of %d rounds (lowest–highest).", count(s.events), s.rounds)
	}
	return &section{about: strings.TrimSpace(about + " " + note), table: [][]string{headings}}
}

func (out *section) addRow(cells ...string) { out.table = append(out.table, cells) }

func (out *section) addVerdict(met bool, claim string, args ...any) {
	verdict := "**Target missed**"
	if met {
		verdict = "Target met"
	}
	out.verdicts = append(out.verdicts, verdict+": "+fmt.Sprintf(claim, args...))
}

// compare judges the targets whose contestants both have a speed. when is appended to each claim.
func (out *section) compare(targets []target, speeds speeds, when string) {
	for _, t := range targets {
		if ratio := speeds.ratio(t.contestant, t.rival); ratio > 0 {
			out.addVerdict(ratio >= t.times, "%s at least %g times %s%s (%.2f)", t.contestant, t.times, t.rival, when, ratio)
		}
	}
}

// compareCosts is compare for the CPU time of an event.
func (out *section) compareCosts(costs []target, results map[string][]result) {
	for _, t := range costs {
		ours, theirs := results[t.contestant], results[t.rival]
		if ours == nil || theirs == nil {
			continue
		}
		ratio := sampleOf(ours, result.cpuPerMillion).median() / sampleOf(theirs, result.cpuPerMillion).median()
		if t.times > 0 {
			out.addVerdict(ratio <= t.times, "%s takes at most %g times the CPU of %s (%.2f)", t.contestant, t.times, t.rival, ratio)
		} else {
			out.verdicts = append(out.verdicts, fmt.Sprintf("%s takes %.2f times the CPU of %s", t.contestant, ratio, t.rival))
		}
	}
}

// markdown pads the cells, so that it also reads well on a terminal.
func (out *section) markdown() string {
	widths := make([]int, len(out.table[0]))
	for _, row := range out.table {
		for i, cell := range row {
			widths[i] = max(widths[i], len([]rune(cell)))
		}
	}
	rule := make([]string, len(widths))
	for i, width := range widths {
		rule[i] = strings.Repeat("-", width)
	}
	var text strings.Builder
	text.WriteString(out.about + "\n\n")
	for _, row := range slices.Insert(slices.Clone(out.table), 1, rule) {
		for i, cell := range row {
			fmt.Fprintf(&text, "| %-*s ", widths[i], cell)
		}
		text.WriteString("|\n")
	}
	if len(out.verdicts) > 0 {
		text.WriteString("\n- " + strings.Join(out.verdicts, "\n- ") + "\n")
	}
	return text.String()
}

// A column is one figure of a race.
type column struct {
	heading  string
	decimals int
	of       func(result) float64
}

func (r result) perEvent(total float64) float64 { return total / float64(r.events) }
func (r result) cpuPerMillion() float64         { return r.perEvent(r.cpu.Seconds()) * million }
func (r result) residentMiB() float64           { return float64(r.resident) / mib }

// rateWithDeferred counts the work that was put off until after the run.
func (r result) rateWithDeferred() float64 {
	return float64(r.events) / (r.wall + r.deferred).Seconds()
}

// notes says which contestants do less than the others.
func (s scenario) notes() string {
	var notes []string
	for _, c := range s.contestants {
		if c.divisor > 1 {
			notes = append(notes, fmt.Sprintf("`%s` reads the first %s.", c.name, count(s.eventsOf(c))))
		}
		if c.once && s.rounds > 1 {
			notes = append(notes, fmt.Sprintf("`%s` runs in the first round only.", c.name))
		}
	}
	return strings.Join(notes, " ")
}

// reportRace has a row for each contestant. One that has no results has failed.
func reportRace(s scenario, results map[string][]result) *section {
	speeds := speeds{}
	columns := []column{{"Events a second", 0, result.rate}}
	speed := result.rate
	if s.timeDeferred {
		speed = result.rateWithDeferred
		columns = append(columns, column{"Seconds of work left", 1, func(r result) float64 { return r.deferred.Seconds() }}, column{"Events a second, with that", 0, speed})
	}
	columns = append(columns,
		column{"CPU seconds a million", 1, result.cpuPerMillion},
		column{"The broker's", 1, func(r result) float64 { return r.perEvent(r.broker.cpu.Seconds()) * 1e6 }},
		column{"Peak MiB", 0, result.residentMiB},
		column{"Bytes written an event", 0, func(r result) float64 { return r.perEvent(float64(r.written + r.broker.written)) }},
		column{"MiB on disk", 0, func(r result) float64 { return float64(r.disk) / mib }})
	for name, rounds := range results {
		for _, r := range rounds {
			speeds[name] = append(speeds[name], speed(r))
		}
	}

	headings := []string{"", "Times " + s.reference}
	for _, column := range columns {
		headings = append(headings, column.heading)
	}
	out := newSection(s, s.notes(), headings...)
	for _, c := range s.contestants {
		row := make([]string, len(headings))
		row[0] = c.name
		if results[c.name] == nil {
			row[1] = "failed"
			out.addRow(row...)
			continue
		}
		if ratio := speeds.ratio(c.name, s.reference); ratio > 0 {
			row[1] = figure(ratio, 2)
		}
		for i, column := range columns {
			row[2+i] = sampleOf(results[c.name], column.of).format(column.decimals)
		}
		out.addRow(row...)
	}
	out.compare(s.targets, speeds, "")
	out.compareCosts(s.costs, results)
	if rounds := results[product.name]; rounds != nil {
		peak := sampleOf(rounds, result.residentMiB).max()
		out.addVerdict(peak <= memory/mib, "ingestd within %d MiB in every round (%.0f)", memory/mib, peak)
	}
	if s.conclude != nil {
		s.conclude(s, out, speeds)
	}
	return out
}
