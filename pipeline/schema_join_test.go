package pipeline

import (
	"strings"
	"testing"
)

func TestAJoinIndexKeepsItsCostWhileAnotherIndexIsBackfilledOrHasFailed(t *testing.T) {
	r := newDerivedRig(t)
	r.start()
	hcl := joinsHCL(modelJoins[:1])
	r.configure(hcl)
	r.growJoined(0, 300)
	const change = "UPDATE b SET v = 2 WHERE id = 4"
	before := r.reads(change)
	r.must(r.changeHeld(r.mustLoad(strings.Replace(hcl, `range_filter = "v"`, "range_filter = \"v\"\nindex \"one_k\" {\ncolumns = [\"k\"]\nunique = true\n}", 1))))
	during := r.reads(change)
	r.releaseBackfills()
	if r.shard.Wait(t.Context()) == nil {
		t.Fatal("the unique index was filled over duplicates")
	}
	if after := r.reads(change); during != before || after != before {
		t.Errorf("%d reads before the fill, %d during it and %d after", before, during, after)
	}
}

func TestAJoinIndexWhoseAliasesAreSwappedIsMadeAgain(t *testing.T) {
	r := newDerivedRig(t)
	r.start()
	join := func(from string) string {
		return joinsHCL(nil) + `join_index "j" { sql = "SELECT x.v AS p, y.v AS q FROM ` + from + ` ON x.k = y.k" }`
	}
	r.configure(join("a x JOIN b y"))
	r.query("INSERT a (1, 1, 0, 10); INSERT b (1, 1, 0, 20)")
	r.configure(join("a y JOIN b x"))
	r.must(r.shard.Wait(t.Context()))
	r.expectRows("SELECT * FROM j", []string{"20 10"})
}
