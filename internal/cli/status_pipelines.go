package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/ingestd/ingestd/checkpoint"
	"github.com/ingestd/ingestd/pipeline"
)

// maxPartitionLines keeps the status of many tables on one screen.
const maxPartitionLines = 12

func printHalts(w io.Writer, pipelines []pipeline.Report) {
	for _, p := range pipelines {
		for _, halts := range groupHalts(p.Halts) {
			first := halts[0]
			fmt.Fprintf(w, "\nPipeline %q halted: %s\n", p.Name, printable(first.Error))
			switch {
			case first.Table == "":
			case first.Partial:
				fmt.Fprintf(w, "Table %q has stopped in %s of %q. Other partitions go on.\n", first.Table, plural(len(halts), "partition"), first.Topic)
			default:
				fmt.Fprintf(w, "It stopped at table %q.\n", first.Table)
			}
			for i, h := range halts {
				if i == 0 || h.Remedy != halts[i-1].Remedy {
					fmt.Fprintf(w, "To go on: %s\n", printable(h.Remedy))
				}
			}
		}
	}
}

// groupHalts puts together the halts that one cause has brought about in several partitions of a topic.
func groupHalts(halts []*checkpoint.Halt) (groups [][]*checkpoint.Halt) {
	for _, h := range halts {
		i := slices.IndexFunc(groups, func(group []*checkpoint.Halt) bool {
			return group[0].Topic == h.Topic && group[0].Table == h.Table && group[0].Error == h.Error
		})
		if i < 0 {
			i = len(groups)
			groups = append(groups, nil)
		}
		groups[i] = append(groups[i], h)
	}
	return groups
}

func printFreshness(w io.Writer, pipelines []pipeline.Report) {
	watched := slices.DeleteFunc(slices.Clone(pipelines), func(p pipeline.Report) bool { return p.Freshness == nil })
	if len(watched) == 0 {
		return
	}
	for _, p := range watched {
		if f := p.Freshness; f.Silent {
			fmt.Fprintf(w, "\nPipeline %q has had neither an event nor a heartbeat for %s.\nWhat to do: %s.\n", p.Name, shortTime(f.SilentSeconds), f.Remedy)
		}
	}
	fmt.Fprintln(w, "\nPIPELINE\tSILENT FOR\tAGE AT SOURCE\tHEARTBEATS")
	for _, p := range watched {
		f := p.Freshness
		heartbeats := "no"
		if f.Heartbeats {
			heartbeats = "yes"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", printable(p.Name), shortTime(f.SilentSeconds), shortTime(f.AgeSeconds), heartbeats)
	}
}

// partitionLine is a partition with the name of its pipeline.
type partitionLine struct {
	pipeline string
	pipeline.PartitionStatus
}

// printPartitions lists all the partitions if they are few or all is set, and otherwise those that lag most.
func printPartitions(w io.Writer, pipelines []pipeline.Report, running, all bool) {
	var lines []partitionLine
	for _, p := range pipelines {
		for _, partition := range p.Partitions {
			lines = append(lines, partitionLine{p.Name, partition})
		}
	}
	total := len(lines)
	if total > maxPartitionLines && !all {
		lines = slices.DeleteFunc(lines, func(l partitionLine) bool { return l.Lag == nil || *l.Lag == 0 })
		slices.SortStableFunc(lines, func(a, b partitionLine) int { return cmp.Compare(*b.Lag, *a.Lag) })
		lines = lines[:min(len(lines), maxPartitionLines)]
	}
	fmt.Fprintln(w)
	if len(lines) > 0 || total == 0 {
		fmt.Fprintln(w, "PIPELINE\tTOPIC\tPARTITION\tOFFSET\tLAG")
	}
	for _, l := range lines {
		fmt.Fprintf(w, "%s\t%s\t%d\t%d\t%s\n", printable(l.pipeline), printable(l.Topic), l.Partition, l.Offset, lagText(l.Lag, running))
	}
	switch len(lines) {
	case total:
	case 0:
		fmt.Fprintf(w, "None of the %d partitions is known to lag. --partitions lists them.\n", total)
	default:
		fmt.Fprintf(w, "These lag most of the %d partitions. --partitions lists them all.\n", total)
	}
}

func lagText(lag *int64, running bool) string {
	if lag == nil || !running {
		return "-"
	}
	return strconv.FormatInt(*lag, 10)
}
