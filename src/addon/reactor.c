// One edge-triggered epoll set inside Node's event loop. libuv's own polling is level-triggered, and
// calls JavaScript once for each descriptor; this calls it once for all that are ready.
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>
#include <uv.h>

#include "addon.h"

enum { MAX_EVENTS = 256 };

typedef struct {
  uv_poll_t poll;
  int epoll;
  napi_env env;
  napi_ref callback, array;
  napi_async_cleanup_hook_handle cleanup;
  int32_t *ready;
} reactor_t;

static _Thread_local reactor_t *reactor;

static void on_ready(uv_poll_t *poll, int status, int events) {
  (void)status, (void)events;
  reactor_t *self = poll->data;
  struct epoll_event found[MAX_EVENTS];
  int count = epoll_wait(self->epoll, found, MAX_EVENTS, 0);
  if (count <= 0) return;
  for (int i = 0; i < count; i++) {
    self->ready[2 * i] = found[i].data.fd;
    self->ready[2 * i + 1] = (int32_t)found[i].events;
  }
  napi_handle_scope scope;
  napi_value callback, argument, error;
  napi_open_handle_scope(self->env, &scope);
  napi_get_reference_value(self->env, self->callback, &callback);
  napi_create_int32(self->env, count, &argument);
  if (napi_make_callback(self->env, NULL, callback, callback, 1, &argument, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(self->env, &error);
    napi_fatal_exception(self->env, error);
  }
  napi_close_handle_scope(self->env, scope);
}

static void on_closed(uv_handle_t *handle) {
  reactor_t *self = handle->data;
  close(self->epoll);
  napi_remove_async_cleanup_hook(self->cleanup);
  free(self);
}

static void on_exit_of_thread(napi_async_cleanup_hook_handle handle, void *self) {
  (void)handle;
  reactor = NULL;
  uv_close(self, on_closed);
}

// reactorStart(ready, callback): callback(count) finds that many (descriptor, events) pairs in `ready`.
EXPORT(reactorStart) {
  size_t count;
  int32_t *ready = array_argument(call, 0, napi_int32_array, &count);
  napi_valuetype type = napi_undefined;
  napi_typeof(call->env, call->argv[1], &type);
  require(call, type == napi_function, "expected a function");
  require(call, count >= 2 * MAX_EVENTS, "the array of events is too short");
  if (!require(call, !reactor, "the reactor is already running")) return NULL;

  int epoll = epoll_create1(EPOLL_CLOEXEC);
  if (epoll < 0) return system_result(call, -1);
  reactor = calloc(1, sizeof *reactor);
  if (!reactor) return close(epoll), number_result(call, -ENOMEM);
  *reactor = (reactor_t){.epoll = epoll, .env = call->env, .ready = ready};
  napi_create_reference(call->env, call->argv[0], 1, &reactor->array);
  napi_create_reference(call->env, call->argv[1], 1, &reactor->callback);
  uv_loop_t *loop;
  napi_get_uv_event_loop(call->env, &loop);
  uv_poll_init(loop, &reactor->poll, epoll);
  reactor->poll.data = reactor;
  uv_poll_start(&reactor->poll, UV_READABLE, on_ready);
  uv_unref((uv_handle_t *)&reactor->poll);
  napi_add_async_cleanup_hook(call->env, on_exit_of_thread, reactor, &reactor->cleanup);
  return number_result(call, 0);
}

// reactorControl(operation, descriptor, events), as epoll_ctl.
EXPORT(reactorControl) {
  int operation = int_argument(call, 0), fd = int_argument(call, 1);
  struct epoll_event event = {.events = (uint32_t)int_argument(call, 2) | EPOLLET, .data.fd = fd};
  if (!require(call, reactor, "the reactor is not running")) return NULL;
  return system_result(call, epoll_ctl(reactor->epoll, operation, fd, &event));
}

// reactorHold(1 or 0): whether the reactor keeps the process alive.
EXPORT(reactorHold) {
  int hold = int_argument(call, 0);
  if (!require(call, reactor, "the reactor is not running")) return NULL;
  (hold ? uv_ref : uv_unref)((uv_handle_t *)&reactor->poll);
  return NULL;
}
