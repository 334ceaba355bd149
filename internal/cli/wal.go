package cli

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/daemon"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline"
)

func (a *app) walDumpCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "dump -c PATH",
		Short: "Print the records that the WAL still keeps, a line each",
		Example: `  ingestd wal dump -c ingestd.hcl
  ingestd wal dump -c ingestd.hcl --format json | tail`,
	}
	format := choiceFlag(c, "format", "how to print them", "text", "json")
	return a.withConfig(c, func(ctx context.Context, c *config.Config, _ []string) error {
		out := bufio.NewWriter(a.stdout)
		encoder := json.NewEncoder(out)
		encoder.SetEscapeHTML(false)
		_, err := daemon.Call(ctx, c, &control.Request{WAL: true}, func(reply *control.Reply) error {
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
