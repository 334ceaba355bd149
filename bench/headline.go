package main

import (
	"fmt"
)

// titles are what the main scenario's contestants are called for those who have not read the method.
var titles = map[string]string{
	product.name:  "ingestd",
	streams.name:  "Kafka Streams",
	postgres.name: "PostgreSQL with a tuned loader",
	jdbc.name:     "Debezium's JDBC sink, with schemas",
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
	out.chart = rateChart(speeds)
	out.headline = fmt.Sprintf("ingestd applies **%s events a second** from Kafka to a table with two indexes, on %s Debezium events. Every rate includes the work that a system defers, such as compaction.\n\n"+
		"| Beside | Events a second | ingestd's rate | Target |\n|---|---|---|---|\n", figure(ours, 0), count(s.events))
	for _, t := range s.targets {
		if ratio := speeds.ratio(product.name, t.rival); ratio > 0 {
			verdict := "met"
			if ratio < t.times {
				verdict = "missed"
			}
			title := titles[t.rival]
			if len(speeds[t.rival]) < s.rounds {
				title += ", in one round"
			}
			out.headline += fmt.Sprintf("| %s | %s | %.2f times | %g times: %s |\n", title, figure(speeds.median(t.rival), 0), ratio, t.times, verdict)
		}
	}
}
