package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func (a *app) resyncCommands() []*cobra.Command {
	step := func(ctx context.Context, c *config.Config, action control.Action, table string) (control.Repaired, error) {
		return a.sendRepair(ctx, c, control.Repair{Resync: &control.Step{Action: action, Name: table}})
	}
	start := a.withConfig(&cobra.Command{
		Use:     "start -c PATH TABLE",
		Short:   "Note from now on which rows the source sends",
		Args:    cobra.ExactArgs(1),
		Example: "  ingestd resync start -c ingestd.hcl orders\n  ingestd resync finish -c ingestd.hcl orders",
	}, func(ctx context.Context, c *config.Config, args []string) error {
		if _, err := step(ctx, c, control.Start, args[0]); err != nil {
			return err
		}
		a.printLine("Now have the connector take a new snapshot of %q. Once it has sent all of it, run `ingestd resync finish`.", args[0])
		return nil
	})

	finish := &cobra.Command{
		Use:     "finish -c PATH TABLE",
		Short:   "Delete the rows that the source has not sent since the start",
		Args:    cobra.ExactArgs(1),
		Example: "  ingestd resync finish -c ingestd.hcl orders --dry-run\n  ingestd resync finish -c ingestd.hcl orders",
	}
	dryRun := finish.Flags().Bool("dry-run", false, "only count those rows")
	ask := a.addConfirmation(finish)
	a.withConfig(finish, func(ctx context.Context, c *config.Config, args []string) error {
		preview, err := step(ctx, c, control.Preview, args[0])
		if err != nil {
			return err
		}
		a.printResynced(args[0], preview.Resynced)
		if *dryRun {
			return nil
		}
		if err := ask("If the snapshot is not complete, this loses rows. Delete those that were not sent?", "deleted"); err != nil {
			return err
		}
		done, err := step(ctx, c, control.Finish, args[0])
		if err != nil {
			return err
		}
		a.printLine("Deleted %s.", plural(done.Resynced.Gone, "row"))
		return nil
	})

	cancel := a.withConfig(&cobra.Command{
		Use:     "cancel -c PATH TABLE",
		Short:   "End a resync and delete nothing",
		Args:    cobra.ExactArgs(1),
		Example: "  ingestd resync cancel -c ingestd.hcl orders",
	}, func(ctx context.Context, c *config.Config, args []string) error {
		if _, err := step(ctx, c, control.Cancel, args[0]); err != nil {
			return err
		}
		a.printLine("The resync is given up.")
		return nil
	})
	return []*cobra.Command{start, finish, cancel}
}

func (a *app) printResynced(table string, r *repair.Resynced) {
	fmt.Fprintf(a.stdout, "The source has sent %s of table %q since the start, and not the other %d.\n", plural(r.Kept, "row"), table, r.Gone)
	for _, key := range r.Examples {
		fmt.Fprintln(a.stdout, "-", printable(key))
	}
	if r.DeadLetters > 0 {
		fmt.Fprintf(a.stdout, "The rows of %s since the start count as not sent. Retry those first to keep them.\n", plural(r.DeadLetters, "dead letter"))
	}
}
