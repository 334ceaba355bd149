package pipeline

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/budget"
)

// correction is a pipeline into table "made", with a mistake and without.
type correction struct{ table, wrong, right string }

const (
	madeKeyed = `column "id" { type = "bigint" }
		column "balance" { type = "bigint" }
		column "note" { type = "text" }
		primary_key = ["id"]
		index "by_balance" { columns = ["balance"] }`
	madeKeyless = `column "id" { type = "bigint" }
		column "balance" { type = "bigint" }`
	bySource     = "order_by = \"source\"\n"
	inWholeSteps = "transaction_topic = \"db.transaction\"\n"
	appendEach   = `rule = "INSERT INTO made SELECT id, %s FROM event WHERE _op <> 'delete'"`
	countTimes   = bySource + `key = ["id"]
		rule = "INSERT INTO made (id, balance) SELECT id %% 7, 1 FROM event WHERE _op <> 'delete' ON CONFLICT (id) DO UPDATE SET balance = balance + %d"`
)

var corrections = []correction{
	{madeKeyed, fmt.Sprintf(countTimes, 2), fmt.Sprintf(countTimes, 1)},
	{madeKeyed, bySource + "table = \"made\"\non_truncate = \"ignore\"", bySource + `table = "made"`},
	{madeKeyed, inWholeSteps + bySource + "table = \"made\"\non_truncate = \"ignore\"", inWholeSteps + bySource + `table = "made"`},
	{madeKeyless, fmt.Sprintf(appendEach, "-balance"), fmt.Sprintf(appendEach, "balance")},
}

func (c correction) load(r *rig, broker brokertest.Broker, settings string) *config.Config {
	loaded, err := r.load(broker.SourceHCL("main") + fmt.Sprintf(`
		table "made" {
		  %s
		}
		pipeline "made" {
		  source = "main"
		  topics = ["db.public.accounts"]
		  format = "debezium"
		  %s
		}`, c.table, settings))
	r.must(err)
	return loaded
}

// Events come throughout, with repeats, changes of key and truncates, and the power is cut at random steps.
func TestARebuildWhileEventsComeEqualsAFreshIngest(t *testing.T) {
	for _, seed := range seeds(t, 3*len(corrections)) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			kind := int(seed) % len(corrections)
			fix, rng := corrections[kind], rand.New(rand.NewPCG(seed, 1))
			b, fresh, broker := newBank(t, seed, kind == 1 || kind == 2)
			r := newDerivedRig(t)
			if rng.IntN(2) == 0 && !strings.Contains(fix.right, inWholeSteps) { // a transaction needs room to wait in
				r.budget.Batch = 1
			}
			// The first part is read to its end, where an insert whose delete has yet to be sent again would halt.
			first, rest := (&bank{rng: b.rng, log: b.log[:len(b.log)/4]}).stream(), (&bank{rng: b.rng, log: b.log[len(b.log)/4:]}).stream()
			parts := slices.AppendSeq([][]sent{first}, slices.Chunk(rest, len(rest)/3+1))
			right := fix.load(r.rig, broker, fix.right)
			ingest := func() {
				r.must(r.shard.Configure(right))
				r.shard.Ingest(false)
			}
			// during runs a step while a part of the stream is being published.
			during := func(part []sent, step func()) {
				var publishing sync.WaitGroup
				defer publishing.Wait()
				publishing.Go(func() {
					for messages := range slices.Chunk(part, 8) {
						publish(t, broker, messages)
					}
				})
				step()
			}
			catchUp := func(r *rig, c *config.Config) {
				t.Helper()
				if err := r.catchUp(c); err != nil {
					t.Fatal(err, r.status().Pipelines[0].Halt)
				}
			}
			maybeCut := func() {
				if rng.IntN(2) == 0 {
					r.cutPower(rng.IntN(101))
					ingest()
				}
			}

			publish(t, broker, parts[0])
			r.start()
			catchUp(r.rig, fix.load(r.rig, broker, fix.wrong))
			r.start()
			ingest()
			during(parts[1], func() {
				d, err := r.shard.Rebuild(t.Context(), "made", unreported)
				if r.must(err); d.Changed+d.Added+d.Removed == 0 && kind != 1 && kind != 2 { // there a later truncate may have mended it
					t.Errorf("the wrong rule made no difference: %+v", d)
				}
			})
			maybeCut()
			during(parts[2], func() { r.must(r.shard.SwapRebuilt(t.Context(), "made", unreported)) })
			maybeCut()
			publish(t, broker, parts[3])
			r.start()
			catchUp(r.rig, right)

			fresh.budget = budget.Of(128 << 20)
			fresh.restart()
			catchUp(fresh, fix.load(fresh, broker, fix.right))
			want := fresh.query("SELECT * FROM made")
			if r.expectRows("SELECT * FROM made", want); len(want) == 0 {
				t.Error("the table is empty, which shows nothing")
			}
			r.expectSound()
			if left := r.status().Repairs; len(left) > 0 {
				t.Errorf("the status still has %+v", left)
			}
		})
	}
}

// Each batch holds one message, so the disk is kept at every point of the replay and of the swap.
func TestAPowerCutInARebuildLeavesTheOldTableOrTheNew(t *testing.T) {
	const hcl = `
		table "sums" {
		  column "id" { type = "bigint" }
		  column "n" { type = "bigint" }
		  primary_key = ["id"]
		  index "by_n" { columns = ["n"] }
		}
		pipeline "sums" {
		  source = "files"
		  topics = ["in"]
		  format = "json"
		  rule   = "INSERT INTO sums SELECT * FROM event ON CONFLICT (id) DO UPDATE SET n = %s"
		}`
	wrong, right := []string{"1 1", "2 5"}, []string{"1 4", "2 20"}
	r := newDerivedRig(t)
	r.budget.Batch = 1
	r.appendFile("in", strings.Repeat("{\"id\":1,\"n\":1}\n{\"id\":2,\"n\":5}\n", 4))
	r.start()
	r.must(r.catchUp(r.mustLoad(fmt.Sprintf(hcl, "excluded.n"))))
	c := r.configure(fmt.Sprintf(hcl, "n + excluded.n"))
	rebuild := func() {
		_, err := r.shard.Rebuild(t.Context(), "sums", unreported)
		r.must(err)
		r.must(r.shard.SwapRebuilt(t.Context(), "sums", unreported))
	}
	r.disk.sample(200)
	rebuild()
	r.stop()
	seen := map[string]int{}
	for _, cut := range r.disk.sample(0) {
		r.stop()
		r.mount(cut.disk)
		r.start()
		rows := r.query("SELECT * FROM sums ORDER BY id")
		if !slices.Equal(rows, wrong) && !slices.Equal(rows, right) {
			t.Fatalf("the table has %q", rows)
		}
		seen[fmt.Sprint(rows, len(r.status().Repairs))]++
		r.must(r.catchUp(c))
		rebuild()
		r.expectRows("SELECT * FROM sums", right)
		r.expectSound()
	}
	if seen[fmt.Sprint(wrong, 1)] == 0 || seen[fmt.Sprint(right, 0)] == 0 {
		t.Errorf("the cuts missed the replay or its end: %v", seen)
	}
}

const sumsHCL = `
	table "sums" {
	  column "id" { type = "bigint" }
	  column "n" { type = "bigint" }
	  primary_key = ["id"]
	}
	pipeline "sums" {
	  source = "main"
	  topics = ["in.a", "in.b"]
	  format = "json"
	  rule   = "INSERT INTO sums SELECT * FROM event ON CONFLICT (id) DO UPDATE SET n = %s"
	}`

func publishSums(t *testing.T, broker brokertest.Broker, topic string, amounts ...int) {
	for _, n := range amounts {
		broker.Publish(t, topic, brokertest.Record{Value: fmt.Appendf(nil, `{"id":1,"n":%d}`, n)})
	}
}

// The stream also has a subject that the pipeline does not read, and messages that it has yet to read.
func TestARebuildFromNATSStopsWhereItsPipelineIs(t *testing.T) {
	r, broker := newDerivedRig(t), brokertest.NATS(t, "in.*")
	for i, subject := range []string{"in.a", "in.other", "in.b", "in.a", "in.other"} {
		publishSums(t, broker, subject, 1<<i)
	}
	r.start()
	r.must(r.catchUp(r.mustLoad(broker.SourceHCL("main") + fmt.Sprintf(sumsHCL, "excluded.n"))))
	publishSums(t, broker, "in.b", 100)
	r.start()
	c := r.configure(broker.SourceHCL("main") + fmt.Sprintf(sumsHCL, "n + excluded.n"))
	_, err := r.shard.Rebuild(t.Context(), "sums", unreported)
	r.must(err)
	r.must(r.shard.SwapRebuilt(t.Context(), "sums", unreported))
	r.expectRows("SELECT n FROM sums", []string{"13"})
	r.must(r.catchUp(c))
	r.expectRows("SELECT n FROM sums", []string{"113"})
}

func TestARebuildWarnsOfWhatHasExpired(t *testing.T) {
	r, broker := newDerivedRig(t), brokertest.StartKafka(t, 1, "in.a", "in.b")
	publishSums(t, broker, "in.a", 1, 2, 4)
	r.start()
	r.must(r.catchUp(r.mustLoad(broker.SourceHCL("main") + fmt.Sprintf(sumsHCL, "n + excluded.n"))))
	r.must(broker.Cluster().DeleteRecords("in.a", 0, 2))
	d, err := r.shard.Rebuild(t.Context(), "sums", unreported)
	want := []string{`"in.a" partition 0 no longer holds offsets 0 to 1, so what came from those IS LOST.`}
	if r.must(err); d.Changed != 1 || !slices.Equal(d.Warnings, want) {
		t.Errorf("the difference is %+v", d)
	}
	r.expectRows("SELECT n FROM sums", []string{"7"})
}

func TestSinksStartAgainFromARebuiltTable(t *testing.T) {
	r := newSunkRig(t, "t", "j")
	hcl := fmt.Sprintf(sunkTables, "") + sinkOf("t", "") + sinkOf("j", "")
	r.appendFile("in.jsonl", "{\"id\":1,\"n\":1}\n{\"id\":2,\"n\":2}\n")
	r.level(hcl)
	r.query("UPDATE t SET n = 0; INSERT INTO t VALUES (3, 3)")
	_, err := r.shard.Rebuild(t.Context(), "p", unreported)
	r.must(err)
	r.must(r.shard.SwapRebuilt(t.Context(), "p", unreported))
	r.must(r.shard.Wait(t.Context()))
	r.shard.sinks.Stop()
	r.expectRows("SELECT * FROM t", []string{"1 1", "2 2"})
	for name, d := range r.destinations {
		r.expectDelivered(d, name)
	}
}

func TestASwapLetsAReloadInWhileIngestionIsBlocked(t *testing.T) {
	r := newSunkRig(t, "t")
	r.appendFile("in.jsonl", "{\"id\":1,\"n\":1}\n")
	c, err := r.load(fmt.Sprintf(sunkTables, "") + sinkOf("t", `max_backlog = "20KB"`))
	r.must(err)
	r.must(r.shard.Configure(c))
	r.shard.Ingest(false)
	eventually(t, "all runs", func() bool { return r.status().Sinks[0].State == "running" && r.status().Pipelines[0].Events == 1 })
	_, err = r.shard.Rebuild(t.Context(), "p", unreported)
	r.must(err)
	r.appendFile("in.jsonl", "{\"id\":2,\"n\":2}\n")
	eventually(t, "the pipeline is ahead of its shadow", func() bool { return r.status().Pipelines[0].Events == 2 })
	r.destinations["t"].setFails(func() bool { return true })
	for i := range 600 {
		r.query(fmt.Sprintf("UPSERT INTO t VALUES (%d, 0)", i))
	}
	eventually(t, "ingestion is blocked", func() bool { return r.status().Blocked != nil })
	// A reload needs the pipelines, which a swap holds for its last step.
	err = r.shard.SwapRebuilt(t.Context(), "p", func(what string, _, _ int64) {
		if strings.HasPrefix(what, "blocked") {
			r.must(r.shard.Configure(c))
			r.destinations["t"].setFails(nil)
		}
	})
	r.must(err)
	r.expectRows("SELECT * FROM t", []string{"1 1", "2 2"})
}

func TestAReloadThatGivesARebuildUpDropsItsDeadLetters(t *testing.T) {
	hcl := strings.NewReplacer(`"main"`, `"files"`, `["in.a", "in.b"]`, "[\"in\"]\non_error = \"dead_letter\"").Replace(sumsHCL)
	r := newDerivedRig(t)
	r.appendFile("in", "{\"id\":1,\"n\":1}\n{\"id\":1,\"n\":\"bad\"}\n")
	r.start()
	r.must(r.catchUp(r.mustLoad(fmt.Sprintf(hcl, "excluded.n"))))
	_, err := r.shard.Rebuild(t.Context(), "sums", unreported)
	r.must(err)
	r.configure(fmt.Sprintf(hcl, "excluded.n"))
	r.expectRows("SELECT pipeline FROM _dead_letters", []string{`"sums"`, `"sums (rebuild)"`})
	r.configure(fmt.Sprintf(hcl, "n + excluded.n"))
	r.expectRows("SELECT pipeline FROM _dead_letters", []string{`"sums"`})
}
