package cli

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/internal/suggest"
	"github.com/ingestd/ingestd/sink/outbound"
)

func (a *app) resetSinkCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "reset -c PATH SINK",
		Short: "Replace what a sink's destination holds with a new snapshot",
		Long: "Replace what a sink's destination holds with a new snapshot. Changes that it has yet to deliver\n" +
			"are given up: the snapshot has their outcome.",
		Args:    cobra.ExactArgs(1),
		Example: "  ingestd sink reset -c ingestd.hcl warehouse",
	}
	ask := a.addConfirmation(c)
	return a.withConfig(c, func(ctx context.Context, c *config.Config, args []string) error {
		var names []string
		for _, s := range c.Sinks {
			names = append(names, s.Name)
		}
		at := slices.Index(names, args[0])
		if at < 0 {
			return usageError{fmt.Errorf("there is no sink %q. %s", args[0], suggest.Name(args[0], names))}
		}
		s := c.Sinks[at]
		if s.Kafka != nil {
			fmt.Fprintf(a.stdout, "Topic %q will get a truncate event, and then every row of table %q.\n", s.Kafka.Topic, s.Table)
		} else {
			fmt.Fprintf(a.stdout, "All rows of table %q in PostgreSQL will be replaced with those of table %q.\n", s.Postgres.Table, s.Table)
		}
		if err := ask("Changes that it has yet to deliver will not be sent one by one. Reset the sink?", "reset"); err != nil {
			return err
		}
		_, running, err := a.call(ctx, c, &control.Request{Repair: control.Repair{ResetSink: &s.Name}})
		if err != nil {
			return err
		}
		if running {
			a.printLine("Sink %q starts from a snapshot; `ingestd status` shows how it fares.", s.Name)
			return nil
		}
		a.printLine("Sink %q will start from a snapshot when the daemon starts.", s.Name)
		return nil
	})
}

// printSinks writes a table, whose columns a tabwriter aligns, and then each sink's trouble.
func printSinks(w io.Writer, sinks []outbound.Status) {
	if len(sinks) > 0 {
		fmt.Fprintln(w, "\nSINK\tTABLE\tSTATE\tPOSITION\tCHANGES\tBACKLOG")
	}
	for _, s := range sinks {
		figures := fmt.Sprintf("%d\t%d\t%s", s.LSN, s.Changes, byteSize(uint64(s.Backlog)))
		if s.State == "stopped" { // only its destination knows
			figures = "-\t-\t-"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", printable(s.Name), printable(s.Table), s.State, figures)
	}
	for _, s := range sinks {
		if s.Error != "" {
			fmt.Fprintf(w, "\nSink %q is down, and keeps trying: %s\n", s.Name, printable(s.Error))
		}
	}
}
