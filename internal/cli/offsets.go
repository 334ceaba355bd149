package cli

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func (a *app) resetOffsetsCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "reset -c PATH PIPELINE --to earliest|latest|TIME|OFFSET",
		Short: "Move a pipeline within what its source holds",
		Long: "Move a pipeline within what its source holds. Moving back applies events again, and moving on\n" +
			"leaves events out, so it shows the moves and asks first.",
		Example: `  ingestd offsets reset -c ingestd.hcl orders --to earliest
  ingestd offsets reset -c ingestd.hcl orders --to 2026-01-31T08:00:00Z --dry-run
  ingestd offsets reset -c ingestd.hcl orders --topic shop.public.orders --partition 3 --to latest --yes`,
	}
	var reset repair.Reset
	c.Flags().StringVar(&reset.Topic, "topic", "", "only this topic, stream or file")
	c.Flags().Int32Var(&reset.Partition, "partition", -1, "only this partition")
	to := c.Flags().String("to", "", "earliest, latest, a time with its zone, a time ago such as -2h, or an offset in the one partition")
	dryRun := c.Flags().Bool("dry-run", false, "only show the moves")
	ask := a.addConfirmation(c)
	return a.withPipeline(c, func(ctx context.Context, c *config.Config, name string) error {
		reset.Pipeline = name
		reset.DryRun = true
		if ok := parseResetTarget(&reset, *to); !ok {
			return usageError{errors.New("--to must be earliest, latest, a time such as 2026-01-31T08:00:00Z or -2h, or with --topic and --partition an offset")}
		}
		planned, err := a.sendRepair(ctx, c, control.Repair{Reset: &reset})
		a.printMoves(planned.Moves)
		if err != nil || *dryRun {
			return err
		}
		if err := ask("Events that have been applied are skipped, unless they have no position or `ingestd guard reset` came first.\nEvents may be applied a second time, or never. Move these offsets?", "moved"); err != nil {
			return err
		}
		reset.DryRun = false
		return a.repairPipeline(ctx, c, name, control.Repair{Reset: &reset})
	})
}

// parseResetTarget sets the target of reset from the --to flag, and reports whether it is valid.
func parseResetTarget(reset *repair.Reset, to string) bool {
	if offset, err := strconv.ParseInt(to, 10, 64); err == nil {
		reset.Offset = &offset
		return reset.Topic != "" && reset.Partition >= 0
	}
	if ago, err := time.ParseDuration(to); err == nil {
		reset.Time = time.Now().Add(ago)
		return ago < 0
	}
	if at, err := time.Parse(time.RFC3339, strings.ToUpper(strings.Replace(to, " ", "T", 1))); err == nil {
		reset.Time = at
		return !at.IsZero()
	}
	reset.Latest = strings.EqualFold(to, "latest")
	return reset.Latest || strings.EqualFold(to, "earliest")
}

func (a *app) printMoves(moves []repair.Move) {
	for _, m := range moves {
		fmt.Fprintf(a.stdout, "%s partition %d: from %s to %s\n", printable(m.Topic), m.Partition, offsetText(m.From), offsetText(m.To))
	}
}

func offsetText(offset int64) string {
	if offset < 0 {
		return "none"
	}
	return fmt.Sprint(offset)
}
