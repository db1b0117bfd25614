package check

import "testing"

func TestSiteOfPrefersThePort(t *testing.T) {
	throttled := []Line{{}}
	sites := []Site{
		{Name: "nas:8001", Hosts: []string{"nas"}, Throttled: throttled},
		{Name: "nas:8002", Hosts: []string{"nas"}, Throttled: throttled},
		{Name: ":8003"},
	}
	for host, want := range map[string]string{"nas:8001": "nas:8001", "NAS:8002": "nas:8002", "nas:8003": ":8003", "[::1]:8003": ":8003", "nas:9000": "nas:8001"} {
		if got := SiteOf(sites, host); got == nil || got.Name != want {
			t.Errorf("%s gave %+v, want %s", host, got, want)
		}
	}
}
