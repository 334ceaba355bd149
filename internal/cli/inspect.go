package cli

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/daemon"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline"
)

func (a *app) explainCommand() *cobra.Command {
	return a.configured(&cobra.Command{
		Use:     "explain -c PATH PIPELINE",
		Short:   "Print the steps that a pipeline takes for each event",
		Args:    cobra.ExactArgs(1),
		Example: "  ingestd explain -c ingestd.hcl orders",
	}, func(ctx context.Context, c *config.Config, args []string) error {
		if err := knownPipeline(c, args[0]); err != nil {
			return err
		}
		return a.printSteps(ctx, c, &control.Request{Config: c.Path, Explain: &args[0]}, "")
	})
}

func (a *app) planCommand() *cobra.Command {
	return a.configured(&cobra.Command{
		Use:     "plan -c PATH",
		Short:   "Show what a start or a reload would change in the store, without changing it",
		Example: "  ingestd plan -c ingestd.hcl",
	}, func(ctx context.Context, c *config.Config, _ []string) error {
		return a.printSteps(ctx, c, &control.Request{Config: c.Path, Plan: true}, "No changes: the store fits the configuration.")
	})
}

func (a *app) printSteps(ctx context.Context, c *config.Config, r *control.Request, none string) error {
	reply, _, err := a.call(ctx, c, r)
	switch {
	case err != nil:
		return err
	case reply.Refusal != "":
		return refusal(reply.Refusal)
	case reply.Steps == nil:
		reply.Steps = []string{none}
	}
	for _, step := range reply.Steps {
		fmt.Fprintln(a.stdout, printable(step))
	}
	return nil
}

func (a *app) verifyCommand() *cobra.Command {
	return a.configured(&cobra.Command{
		Use:     "verify -c PATH",
		Short:   "Check every index and join index against its rows",
		Example: "  ingestd verify -c ingestd.hcl",
	}, func(ctx context.Context, c *config.Config, _ []string) error {
		reply, _, err := a.call(ctx, c, &control.Request{Verify: true})
		for _, f := range reply.Findings {
			what := fmt.Sprintf("table %s: %s", printable(f.Table), plural(f.Entries, "row"))
			if f.Index != "" {
				what = fmt.Sprintf("  index %s: %s", printable(f.Index), plural(f.Entries, "entry"))
			}
			if f.Join {
				what = "join index" + strings.TrimPrefix(what, "table")
			}
			if f.Backfilling {
				fmt.Fprintln(a.stdout, what+" so far, not checked while it is being filled")
				continue
			}
			if f.Unchecked {
				fmt.Fprintln(a.stdout, what+", not checked, as the index that it is joined by differs")
				continue
			}
			if f.Sound() {
				fmt.Fprintln(a.stdout, what+", ok")
				continue
			}
			if f.Example != "" {
				f.Example = ", first at " + f.Example
			}
			fmt.Fprintf(a.stdout, "%s, %d missing, %d extra, %d wrong%s\n", what, f.Missing, f.Extra, f.Wrong, f.Example)
			err = errors.New("verify found differences")
		}
		return err
	})
}

func (a *app) walDumpCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "dump -c PATH",
		Short: "Print the records that the WAL still keeps, a line each",
		Example: `  ingestd wal dump -c ingestd.hcl
  ingestd wal dump -c ingestd.hcl --format json | tail`,
	}
	format := choiceFlag(c, "format", "how to print them", "text", "json")
	return a.configured(c, func(ctx context.Context, c *config.Config, _ []string) error {
		out := bufio.NewWriter(a.stdout)
		encoder := json.NewEncoder(out)
		encoder.SetEscapeHTML(false)
		_, err := daemon.Call(ctx, c, &control.Request{Log: true}, func(reply *control.Reply) error {
			for _, r := range reply.Records {
				if format.String() == "text" {
					printRecord(out, r)
				} else if err := encoder.Encode(r); err != nil {
					return err
				}
			}
			return out.Flush()
		})
		return err
	})
}

func printRecord(out io.Writer, r pipeline.WALRecord) {
	fmt.Fprintf(out, "%d %s ops=%d", r.LSN, r.Type, r.Ops)
	if r.Table != "" {
		fmt.Fprintf(out, " %s", printable(r.Table))
	}
	if r.Old != nil {
		fmt.Fprintf(out, " old=%s", r.Old)
	}
	if r.New != nil {
		fmt.Fprintf(out, " new=%s", r.New)
	}
	for _, o := range r.Offsets {
		fmt.Fprintf(out, " %s:%s/%d@%d", printable(o.Pipeline), printable(o.Topic), o.Partition, o.Offset)
	}
	fmt.Fprintln(out)
}
