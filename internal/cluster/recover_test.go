package cluster_test

import (
	"fmt"
	"strings"
	"testing"
)

func TestARecoveryIsRefusedWithItsReason(t *testing.T) {
	s := newSite(t, 2, table("a", `primary_key = ["k"]`)+pipelineBlock(`table = "a"`), "t")
	row := func(i int) (int, string) { return i, fmt.Sprintf(`{"op":"c","after":{"k":%d}}`, i) }
	s.publish("t", 2, row)
	m := s.join()
	m.shows("SELECT count(*) FROM a", "2")
	m.run("pause", "p")
	s.publish("t", 4, row)
	check(t, s.kafka.Cluster().DeleteRecords("t", 0, 3))
	m.run("resume", "p")
	s.eventually(func() error {
		status, err := m.status()
		if err != nil {
			return err
		}
		if h := status.Pipelines[0].Halt; h == nil || !strings.Contains(h.Error, "a cluster cannot recover") {
			return fmt.Errorf("the halt is %+v", h)
		}
		return nil
	})
	m.refuses("a cluster cannot recover a table in place", "recover", "p", "--yes")
	m.refuses("a cluster cannot recover a table in place", "recover", "p", "--finish", "--yes")
}
