package main

import (
	"cmp"
	"fmt"
	"html"
	"maps"
	"slices"
	"strings"
)

// titles are what the main scenario's contestants are called for those who have not read the method.
var titles = map[string]string{
	product.name:  "ingestd",
	streams.name:  "Kafka Streams",
	postgres.name: "PostgreSQL with a tuned loader",
	jdbc.name:     "Debezium's JDBC sink",
	baseline.name: "Plain Go and Pebble",
	floor.name:    "Fetching and discarding",
}

// headline concludes the main scenario: the fraction of the floor contestant's rate, the README's table, and the chart.
func headline(s scenario, out *section, speeds speeds) {
	ours := speeds.median(product.name)
	if ours == 0 {
		return
	}
	if share := speeds.ratio(product.name, floor.name); share > 0 {
		out.verdicts = append(out.verdicts, fmt.Sprintf("ingestd reaches %.0f%% of the floor's rate", 100*share))
	}
	out.chart = chart(speeds)
	out.headline = fmt.Sprintf("ingestd applies **%s events a second** from Kafka to a table with two indexes, on %s Debezium events.\n\n"+
		"| Beside | Events a second | ingestd's rate | Target |\n|---|---|---|---|\n", figure(ours, 0), count(s.events))
	for _, t := range s.targets {
		if ratio := speeds.ratio(product.name, t.rival); ratio > 0 {
			verdict := "met"
			if ratio < t.times {
				verdict = "missed"
			}
			title := titles[t.rival]
			if t.rival == jdbc.name {
				title += ", on the first " + count(s.eventsOf(jdbc))
			}
			out.headline += fmt.Sprintf("| %s | %s | %.2f times | %g times: %s |\n", title, figure(speeds.median(t.rival), 0), ratio, t.times, verdict)
		}
	}
}

// chart draws the rates as SVG. It leaves out the floor contestant, which keeps no table.
func chart(speeds speeds) string {
	const width, left, longest, top, pitch = 720, 230, 400, 44, 32
	names := slices.SortedFunc(maps.Keys(speeds), func(a, b string) int { return cmp.Compare(speeds.median(b), speeds.median(a)) })
	names = slices.DeleteFunc(names, func(name string) bool { return name == floor.name })
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="14" fill="#1f2328">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="%d" y="26" font-weight="bold">Events a second</text>
`, width, top+pitch*len(names)+8, left)
	for i, name := range names {
		y := top + pitch*i
		length := longest * speeds.median(name) / speeds.median(names[0])
		colour := "#9aa4af"
		if name == product.name {
			colour = "#0969da"
		}
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.1f" height="22" fill="%s"/><text x="%.1f" y="%d">%s</text>`+"\n",
			left-10, y+16, html.EscapeString(titles[name]), left, y, length, colour, left+length+8, y+16, figure(speeds.median(name), 0))
	}
	return svg.String() + "</svg>\n"
}
