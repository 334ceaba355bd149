package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/server/control"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func (a *app) settleCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "settle -c PATH TABLE --column NAME [--value SQL | --withhold]",
		Short: "Say what the older rows of a withheld column hold, and serve it",
		Args:  cobra.ExactArgs(1),
		Example: "  ingestd settle -c ingestd.hcl orders --column note --value NULL\n" +
			"  ingestd settle -c ingestd.hcl orders --column title --value _old_name",
	}
	column := command.Flags().String("column", "", "the withheld column")
	value := command.Flags().String("value", "", "an SQL expression over the row; without it, the rows that need one are only counted")
	withhold := command.Flags().Bool("withhold", false, "withhold a column that is served, to go on past a halt on it")
	command.MarkFlagsMutuallyExclusive("value", "withhold")
	_ = command.MarkFlagRequired("column") // it fails only for a flag that does not exist
	return a.withConfig(command, func(ctx context.Context, c *config.Config, args []string) error {
		done, err := a.sendRepair(ctx, c, control.Repair{Settle: &repair.Settle{Table: args[0], Column: *column, Value: *value, Withhold: *withhold}})
		if err != nil {
			return err
		}
		if *withhold {
			a.printLine("Column %q is withheld until all its values are known.", *column)
			return nil
		}
		a.printLine("Gave %s a value. Column %q of table %q is served.", plural(done.Settled, "row"), *column, args[0])
		return nil
	})
}
