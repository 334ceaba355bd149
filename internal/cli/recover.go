package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/remedy"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func (a *app) recoverCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "recover -c PATH PIPELINE",
		Short: "Make a pipeline's tables right again after its source has lost messages",
		Long: "Make a pipeline's tables right again after its source has lost messages. It moves the pipeline past the loss.\n" +
			"Then have every row sent again, as by a new snapshot, and end with --finish. With --replay a compacted\n" +
			"source is read again instead, in one step.",
		Example: `  ingestd recover -c ingestd.hcl orders
  ingestd recover -c ingestd.hcl orders --finish
  ingestd recover -c ingestd.hcl orders --replay`,
	}
	finish := c.Flags().Bool("finish", false, "every row has been sent again: drop what was not")
	replay := c.Flags().Bool("replay", false, "take the rows from a compacted source, and finish")
	dryRun := c.Flags().Bool("dry-run", false, "only show what would be done")
	c.MarkFlagsMutuallyExclusive("finish", "replay")
	ask := a.addConfirmation(c)
	return a.withPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		request := repair.Recover{Pipeline: name, Replay: *replay, DryRun: true}
		if *finish {
			if err := a.finishRecovery(ctx, c, request); err != nil || *dryRun {
				return err
			}
			if err := ask("If not every row has been sent again, this loses rows. Finish?", "changed"); err != nil {
				return err
			}
			request.DryRun = false
			return a.finishRecovery(ctx, c, request)
		}
		planned, err := a.sendRepair(ctx, c, control.Repair{StartRecovery: &request})
		if err != nil {
			return err
		}
		a.printMoves(planned.Recovery.Moves)
		if *replay && !planned.Recovery.Replays {
			fmt.Fprintln(a.stdout, "The source does not hold every row of these tables, so a replay cannot repair them.")
		}
		fmt.Fprintln(a.stdout, describeRecovery(planned.Recovery))
		if *dryRun {
			return nil
		}
		if err := ask("Start the recovery?", "changed"); err != nil {
			return err
		}
		request.Replay = planned.Recovery.Replays
		request.DryRun = false
		started, err := a.sendRepair(ctx, c, control.Repair{StartRecovery: &request})
		if err != nil {
			return err
		}
		if started.Recovery.Replays {
			return a.finishRecovery(ctx, c, request)
		}
		a.printLine("Now have every row of %s sent again, as by a new snapshot. Once all are sent, run:\n  %s",
			quoted(started.Recovery.Tables), remedy.Command("recover", c.Path, name, "--finish"))
		return nil
	})
}

func describeRecovery(r *repair.Recovery) string {
	from := "a new snapshot"
	if r.Replays {
		from = "each key's last value in the source"
	}
	if r.Rebuilds {
		return fmt.Sprintf("The pipeline is paused while %s is made again from %s.\n"+
			"What only earlier events, statements or triggers gave it, such as a count of changes, is lost.", quoted(r.Tables), from)
	}
	return fmt.Sprintf("The rows of %s are taken from %s, and all others are then deleted.\n"+
		"Triggers fire for the events that are read, also for any read before, and never for the lost ones.", quoted(r.Tables), from)
}

// finishRecovery prints what the end of a recovery would change, or makes the change.
func (a *app) finishRecovery(ctx context.Context, c *config.Config, request repair.Recover) error {
	reply, err := a.sendRepair(ctx, c, control.Repair{FinishRecovery: &request})
	if err != nil {
		return err
	}
	if d := reply.Recovered.Rebuilt; d != nil && request.DryRun {
		a.printDifference(d)
	} else if d != nil {
		fmt.Fprintf(a.stdout, "The rebuilt table %q is in use.\n", d.Table)
	}
	for _, table := range slices.Sorted(maps.Keys(reply.Recovered.Resynced)) {
		if r := reply.Recovered.Resynced[table]; request.DryRun {
			a.printResynced(table, r)
		} else {
			fmt.Fprintf(a.stdout, "Deleted %s of table %q.\n", plural(r.Gone, "row"), table)
		}
	}
	return nil
}
