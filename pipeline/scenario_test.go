package pipeline

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/pipeline/repair"
)

// TestScenarios runs the stories in testdata/scenarios. With -rewrite it records their output. The commands are:
//
//	kafka TOPIC...                 start a broker with one partition a topic, as source "main"
//	config                         take the input as the configuration; source "files" is declared
//	append FILE [times=N]          add the input's lines to a file, with each # as the repetition's number
//	replace FILE                   make the input a file's whole content
//	publish TOPIC                  send lines of `key | value`; one that ends at the bar is a tombstone
//	budget                         close a batch, start a segment and take a checkpoint at every message
//	run                            restart, ingest to the sources' ends, and print the pipelines
//	resume PIPELINE                these three repair a running shard, and then print as run does
//	skip PIPELINE topic=T offset=N
//	reset PIPELINE [latest] [dry]
//	settle TABLE COLUMN [withhold] give a withheld column the input as its value
//	columns TABLE                  print the columns, and why any is withheld
//	sql                            print the rows of the input's queries
//	verify                         print how many rows and index entries there are
//	log                            print the row records that it has not printed yet, and the newest offsets
//	kept                           restart, and print how much of the log there is
func TestScenarios(t *testing.T) {
	datadriven.Walk(t, "testdata/scenarios", func(t *testing.T, path string) {
		s := &scenario{rig: newRig(t)}
		datadriven.RunTest(t, path, func(_ *testing.T, d *datadriven.TestData) string {
			s.out.Reset()
			s.command(d)
			return strings.ReplaceAll(s.out.String(), s.dir, "$DIR")
		})
	})
}

type scenario struct {
	*rig
	broker  brokertest.Broker
	config  *config.Config
	printed uint64 // the position that the log has been printed up to
	out     strings.Builder
}

func (s *scenario) printf(format string, args ...any) { fmt.Fprintf(&s.out, format+"\n", args...) }

func (s *scenario) command(d *datadriven.TestData) {
	var words []string
	for _, arg := range d.CmdArgs {
		words = append(words, arg.Key)
	}
	switch d.Cmd {
	case "kafka":
		s.broker = brokertest.Kafka(s.t, 1, words...)
	case "config":
		var err error
		if s.broker != nil {
			d.Input += "\n" + s.broker.SourceHCL("main")
		}
		s.config, err = s.load(d.Input)
		s.must(err)
	case "append":
		times := 1
		d.MaybeScanArgs(s.t, "times", &times)
		var text strings.Builder
		for i := range times {
			text.WriteString(strings.ReplaceAll(d.Input, "#", strconv.Itoa(i+1)) + "\n")
		}
		s.appendFile(words[0], text.String())
	case "replace":
		s.writeFile(words[0], d.Input+"\n")
	case "publish":
		s.publish(words[0], d.Input)
	case "budget":
		s.budget.Batch, s.budget.Segment, s.budget.Replay = 1, 1, 64<<10
	case "run":
		s.restart()
		if err := s.shard.Configure(s.config); err != nil {
			s.printf("refused: %s", strings.Join(strings.Fields(err.Error()), " "))
			return
		}
		s.shard.Ingest(true)
		s.settle(nil)
	case "resume":
		s.settle(s.shard.Resume(words[0], false))
	case "skip":
		var topic string
		var offset int64
		d.ScanArgs(s.t, "topic", &topic)
		d.ScanArgs(s.t, "offset", &offset)
		s.settle(s.shard.Skip(repair.Skip{Pipeline: words[0], Topic: topic, Offset: offset}))
	case "reset":
		moves, err := s.shard.ResetOffsets(s.t.Context(), repair.Reset{Pipeline: words[0], Partition: -1, Latest: d.HasArg("latest"), DryRun: d.HasArg("dry")})
		for _, m := range moves {
			s.printf("move %s/%d from %d to %d", m.Topic, m.Partition, m.From, m.To)
		}
		s.settle(err)
	case "settle":
		rows, err := s.shard.Settle(s.t.Context(), repair.Settle{Table: words[0], Column: words[1], Value: d.Input, Withhold: d.HasArg("withhold")}, unreported)
		s.printf("settled=%d", rows)
		s.settle(err)
	case "columns":
		for _, c := range s.shard.Catalog().Table(words[0]).Columns {
			s.printf("%s", strings.TrimSpace(fmt.Sprintln(c.Name, c.Type, c.Withheld)))
		}
	case "sql":
		for _, row := range s.query(d.Input) {
			s.printf("%s", row)
		}
	case "verify":
		s.verify()
	case "log":
		s.printLog()
	case "kept":
		s.restart()
		s.printKept()
	default:
		d.Fatalf(s.t, "unknown command %q", d.Cmd)
	}
}

func (s *scenario) publish(topic, input string) {
	var records []brokertest.Record
	for line := range strings.Lines(input) {
		field := func(text string) []byte {
			if text = strings.TrimSpace(text); text == "" {
				return nil
			}
			return []byte(strings.ReplaceAll(text, `\xff`, "\xff"))
		}
		key, value, _ := strings.Cut(line, "|")
		records = append(records, brokertest.Record{Key: field(key), Value: field(value)})
	}
	s.broker.Publish(s.t, topic, records...)
}

// settle prints a repair's error, if any, and the pipelines once they have stopped.
func (s *scenario) settle(refusal error) {
	if refusal != nil {
		s.printf("refused: %v", refusal)
	}
	if err := s.shard.Wait(s.t.Context()); err != nil {
		s.printf("failed: %v", err)
	}
	for _, p := range s.status().Pipelines {
		s.printf("%s: events=%d inserts=%d upserts=%d deletes=%d skipped=%d dead_letters=%d",
			p.Name, p.Events, p.Inserts, p.Upserts, p.Deletes, p.Skipped, p.DeadLetters)
		if h := p.Halt; h != nil {
			s.printf("  %s at %s/%d offset %d: %s\n  %s", p.State, h.Topic, h.Partition, h.Offset, h.Error, h.Remedy)
		}
	}
}

func (s *scenario) verify() {
	findings, err := s.shard.Verify(s.t.Context(), unreported)
	s.must(err)
	for _, f := range findings {
		if !f.Sound() {
			s.printf("%+v", f)
		} else if f.Entries > 0 {
			s.printf("%s: %d", strings.TrimSpace(f.Table+" "+f.Index), f.Entries)
		}
	}
}

// printLog folds the commit records into one line, since timing decides where batches end.
func (s *scenario) printLog() {
	var last uint64
	var commit string
	s.must(s.shard.ReadWAL(func(r *WALRecord) error {
		switch last = r.LSN; {
		case r.LSN <= s.printed, r.Type == "put": // how many of those there are depends on the batches too
		case r.Type != "commit":
			s.printf("%s ops=%d %s old=%s new=%s", r.Type, r.Ops, r.Table, r.Old, r.New)
		case r.Offsets != nil:
			commit = fmt.Sprintf("commit ops=%d %v", r.Ops, r.Offsets)
		}
		return nil
	}))
	s.printf("%s", commit)
	s.printed = last
}

func (s *scenario) printKept() {
	var records int
	var newest string
	s.must(s.shard.ReadWAL(func(r *WALRecord) error {
		if records++; r.New != nil {
			newest = string(r.New)
		}
		return nil
	}))
	count := strconv.Itoa(records)
	if records == 1000 || records == 1001 { // the oldest kept segment holds a row and its commit
		count = "the newest 1,000"
	}
	s.printf("%s records, up to %s", count, newest)
}
