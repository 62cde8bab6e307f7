// An HTTP server ("serve"), and a client that makes 10,000 requests over 100 connections at once.
package main

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
)

const address, connections, requestsEach = "127.0.0.1:8080", 100, 100

func serve() {
	var accepted int64
	server := http.Server{
		Addr: address,
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				atomic.AddInt64(&accepted, 1)
			}
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/accepted" {
				fmt.Fprint(w, atomic.LoadInt64(&accepted))
			} else {
				fmt.Fprint(w, r.URL.Path)
			}
		}),
	}
	log.Fatal(server.ListenAndServe())
}

func get(client *http.Client, path string) string {
	response, err := client.Get("http://" + address + path)
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		log.Fatal(err)
	}
	return string(body)
}

func main() {
	if os.Args[1] == "serve" {
		serve()
	}
	var correct int64
	var group sync.WaitGroup
	var client *http.Client
	for c := 0; c < connections; c++ {
		client = &http.Client{Transport: &http.Transport{MaxConnsPerHost: 1}}
		group.Add(1)
		go func(c int, client *http.Client) {
			defer group.Done()
			for r := 0; r < requestsEach; r++ {
				if path := fmt.Sprintf("/%d/%d", c, r); get(client, path) == path {
					atomic.AddInt64(&correct, 1)
				}
			}
		}(c, client)
	}
	group.Wait()
	fmt.Println(correct, "answers on", get(client, "/accepted"), "connections")
}
