package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func (a *app) rebuildCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "rebuild -c PATH PIPELINE",
		Short: "Make a pipeline's table again under its corrected rule",
		Long: "Replay a pipeline's topics under its present rule into a shadow table, show what differs, and swap it in at once.\n" +
			"Ingestion and queries go on meanwhile. After an interruption, or a no, the same command goes on from where it was.",
		Example: `  ingestd rebuild -c ingestd.hcl revenue
  ingestd rebuild -c ingestd.hcl revenue --dry-run
  ingestd rebuild -c ingestd.hcl revenue --cancel`,
	}
	dryRun := c.Flags().Bool("dry-run", false, "stop after showing what differs, and keep the shadow")
	cancel := c.Flags().Bool("cancel", false, "give up the shadow")
	c.MarkFlagsMutuallyExclusive("dry-run", "cancel")
	ask := a.addConfirmation(c)
	return a.withPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		step := func(action control.Action) (control.Repaired, error) {
			return a.sendRepair(ctx, c, control.Repair{Rebuild: &control.Step{Action: action, Name: name}})
		}
		if *cancel {
			if _, err := step(control.Cancel); err != nil {
				return err
			}
			a.printLine("The rebuild is given up.")
			return nil
		}
		if err := a.applyPendingConfig(ctx, c, ask, "rebuilt"); err != nil {
			return err
		}
		rebuilt, err := step(control.Preview)
		if err != nil {
			return err
		}
		a.printDifference(rebuilt.Difference)
		if *dryRun {
			a.printLine("\nThe shadow is kept. Without --dry-run it is swapped in, and --cancel gives it up.")
			return nil
		}
		if err := ask("What statements and triggers wrote to the table is lost with it. Swap the rebuilt one in?", "swapped, and the shadow is kept"); err != nil {
			return err
		}
		if _, err = step(control.Finish); err != nil {
			return err
		}
		a.printLine("The rebuilt table %q is in use.", rebuilt.Difference.Table)
		return nil
	})
}

func (a *app) printDifference(d *repair.Difference) {
	fmt.Fprintf(a.stdout, "Rebuilt, table %q has %s the same, %d changed, %d added and %d removed.\n", d.Table, plural(d.Same, "row"), d.Changed, d.Added, d.Removed)
	for _, row := range d.Examples {
		fmt.Fprintln(a.stdout)
		if row.Was != "" {
			fmt.Fprintln(a.stdout, "-", printable(row.Was))
		}
		if row.Becomes != "" {
			fmt.Fprintln(a.stdout, "+", printable(row.Becomes))
		}
	}
	if more := d.Changed + d.Added + d.Removed - int64(len(d.Examples)); more > 0 {
		fmt.Fprintf(a.stdout, "\n… and %d more.\n", more)
	}
	if d.DeadLetters > 0 {
		fmt.Fprintf(a.stdout, "\nThe rebuild has %s, which `ingestd dead-letters list` shows.\n", plural(d.DeadLetters, "dead letter"))
	}
	for _, warning := range d.Warnings {
		fmt.Fprintf(a.stdout, "\n%s\n", printable(warning))
	}
}
