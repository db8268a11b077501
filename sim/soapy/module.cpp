// A SoapySDR device module whose radio is in the simulator: sim/soapy/server.py, on 127.0.0.1 at the argument `port`.
//
// The transmit queue is here, since it must run dry in real time, however busy the simulator is. The simulator
// renders periodic signals, so the module finds the period of the stream and reports each change as it goes on the air.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <deque>
#include <mutex>
#include <sstream>
#include <stdexcept>
#include <thread>

namespace {

using Sample = std::complex<float>;
using Samples = std::vector<Sample>;
using Clock = std::chrono::steady_clock;
using Lock = std::unique_lock<std::mutex>;

const double LATENCY_S = 2e-3;  // from a write into an empty queue to the antenna
const double QUEUE_S = 0.25;
const size_t CONFIRMED = 4096;  // samples that must repeat before a period is believed
const size_t LONGEST = 1 << 24; // samples after which the search for a period starts again

Clock::duration seconds(double count) {
    return std::chrono::duration_cast<Clock::duration>(std::chrono::duration<double>(count));
}

class Connection {
public:
    explicit Connection(int port) : socket_(socket(AF_INET, SOCK_STREAM, 0)) {
        sockaddr_in address{};
        address.sin_family = AF_INET;
        address.sin_port = htons(port);
        address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        const int on = 1;
        const timeval patience{5, 0};
        setsockopt(socket_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(socket_, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        if (connect(socket_, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            close(socket_);
            throw std::runtime_error("no emulation is running");
        }
    }
    Connection(const Connection &) = delete;
    ~Connection() { close(socket_); }

    void write(const std::string &bytes) {
        for (size_t done = 0; done < bytes.size();)
            done += checked(send(socket_, bytes.data() + done, bytes.size() - done, MSG_NOSIGNAL));
    }

    void read(void *into, size_t size) {
        for (size_t done = 0; done < size;) done += checked(recv(socket_, (char *)into + done, size - done, 0));
    }

    bool readable(long timeout_us) {
        pollfd watched{socket_, POLLIN, 0};
        return poll(&watched, 1, (timeout_us + 999) / 1000) > 0;
    }

    std::string ask(const std::string &line, const Samples &samples = {}) {
        Lock lock(mutex_);
        write(line + "\n" + std::string((const char *)samples.data(), samples.size() * sizeof(Sample)));
        std::string answer;
        for (char letter; read(&letter, 1), letter != '\n';) answer += letter;
        if (answer[0] == '!') throw std::runtime_error(answer.substr(1));
        return answer;
    }

private:
    static size_t checked(ssize_t count) {
        if (count > 0 || (count < 0 && errno == EINTR)) return std::max<ssize_t>(count, 0);
        throw std::runtime_error("the device has gone");
    }
    const int socket_;
    std::mutex mutex_;
};

// The shortest period of a stream, by the prefix function of Knuth, Morris and Pratt.
class PeriodFinder {
public:
    Samples period;

    // Whether this sample confirmed a new period, which then began `age()` samples ago.
    bool take(Sample sample) {
        if (!period.empty()) {
            if (sample == period[place_]) return place_ = place_ + 1 == period.size() ? 0 : place_ + 1, false;
            clear();
        }
        if (seen_.size() == LONGEST) clear();
        size_t border = borders_.empty() ? 0 : borders_.back();
        while (border && sample != seen_[border]) border = borders_[border - 1];
        border += !seen_.empty() && sample == seen_[border];
        seen_.push_back(sample);
        borders_.push_back(border);
        const size_t length = seen_.size() - border;
        if (border < std::max(length, CONFIRMED)) return false;
        period.assign(seen_.begin(), seen_.begin() + length);
        place_ = seen_.size() % length;
        return true;
    }
    size_t age() const { return seen_.size(); }
    void clear() { period.clear(), seen_.clear(), borders_.clear(); }

private:
    Samples seen_;
    std::vector<uint32_t> borders_;
    size_t place_ = 0;
};

struct Packet {
    struct {
        int32_t count;  // or an error code
        int32_t flags;
        int64_t time_ns;
    } header;
    Samples samples;
};

class VirtualRadio : public SoapySDR::Device {
public:
    explicit VirtualRadio(int port) : control_(port), data_(port) {
        std::istringstream(control_.ask("open")) >> serial_ >> has_clock_ >> full_duplex_ >> mtu_ >>
            gains_[SOAPY_SDR_RX][0] >> gains_[SOAPY_SDR_RX][1] >> gains_[SOAPY_SDR_TX][0] >> gains_[SOAPY_SDR_TX][1];
        dac_ = std::thread([this] {
            for (Lock lock(mutex_); !closing_;) {
                auto next = sending_ ? dry_at_ : Clock::now() + seconds(1);
                changed_.wait_until(lock, changes_.empty() ? next : std::min(next, changes_.front().first));
                advance();
            }
        });
    }

    ~VirtualRadio() override {
        (Lock(mutex_), closing_ = true);
        changed_.notify_all();
        dac_.join();
    }

    std::string getDriverKey() const override { return "ris_virtual"; }
    SoapySDR::Kwargs getHardwareInfo() const override { return {{"serial", serial_}}; }
    size_t getNumChannels(int) const override { return 1; }
    bool getFullDuplex(int, size_t) const override { return full_duplex_; }
    bool hasHardwareTime(const std::string &) const override { return has_clock_; }
    long long getHardwareTime(const std::string &) const override { return std::stoll(control_.ask("time")); }

    std::vector<std::string> listAntennas(int way, size_t) const override {
        return way == SOAPY_SDR_TX ? std::vector<std::string>{"TX"} : std::vector<std::string>{"RX", "NONE"};
    }
    void setAntenna(int way, size_t, const std::string &name) override { set("antenna", way, name != "NONE"); }
    std::string getAntenna(int way, size_t) const override {
        return listAntennas(way, 0).at(get("antenna", way) ? 0 : 1);
    }
    bool hasGainMode(int way, size_t) const override { return way == SOAPY_SDR_RX; }
    void setGainMode(int way, size_t, bool automatic) override { set("agc", way, automatic); }
    bool getGainMode(int way, size_t) const override { return get("agc", way); }
    SoapySDR::Range getGainRange(int way, size_t) const override { return {gains_[way][0], gains_[way][1]}; }
    void setGain(int way, size_t, double gain_db) override { set("gain", way, gain_db); }
    double getGain(int way, size_t) const override { return get("gain", way); }
    void setFrequency(int way, size_t, double hz, const SoapySDR::Kwargs &) override { set("frequency", way, hz); }
    double getFrequency(int way, size_t) const override { return get("frequency", way); }
    void setSampleRate(int way, size_t, double hz) override { set("rate", way, hz); }
    double getSampleRate(int way, size_t) const override { return get("rate", way); }

    SoapySDR::Stream *setupStream(int way, const std::string &format, const std::vector<size_t> &,
                                  const SoapySDR::Kwargs &) override {
        if (format != SOAPY_SDR_CF32) throw std::runtime_error("only CF32 is offered");
        if (way == SOAPY_SDR_TX) rate_hz_ = get("rate", way);
        return reinterpret_cast<SoapySDR::Stream *>(&active_[way]);
    }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return mtu_; }

    int activateStream(SoapySDR::Stream *stream, int, long long, size_t count) override {
        if (is_tx(stream)) return active_[SOAPY_SDR_TX] = true, 0;
        if (!count) return SOAPY_SDR_NOT_SUPPORTED;  // the simulator renders one whole capture at a time
        data_.write("receive " + std::to_string(count) + "\n");
        return ++awaited_, active_[SOAPY_SDR_RX] = true, 0;
    }

    // What was not read stays, and comes first in the next capture: without a clock, only the packet in hand.
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        active_[is_tx(stream) ? SOAPY_SDR_TX : SOAPY_SDR_RX] = false;
        if (!is_tx(stream) && !has_clock_ && packets_.size() > 1) packets_.resize(1);
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t most, int &flags, long long &time_ns,
                   long timeout_us) override {
        if (!active_[SOAPY_SDR_RX]) return SOAPY_SDR_STREAM_ERROR;
        while (packets_.empty()) {
            if (!data_.readable(timeout_us)) return SOAPY_SDR_TIMEOUT;
            fetch();
        }
        Packet &packet = packets_.front();
        const int count = packet.header.count < 0 ? packet.header.count : std::min(most, packet.samples.size());
        flags = packet.header.flags, time_ns = packet.header.time_ns;
        if (count > 0) {
            std::copy_n(packet.samples.begin(), count, static_cast<Sample *>(buffers[0]));
            packet.samples.erase(packet.samples.begin(), packet.samples.begin() + count);
            packet.header.flags = 0;  // the rest of a packet has no timestamp
        }
        if (packet.samples.empty()) packets_.pop_front();
        return count;
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t most, int &flags, long long,
                    long timeout_us) override {
        Lock lock(mutex_);
        const auto room_at = dry_at_ - seconds(QUEUE_S), give_up_at = Clock::now() + seconds(timeout_us * 1e-6);
        changed_.wait_until(lock, std::min(room_at, give_up_at), [] { return false; });
        if (room_at > give_up_at) return SOAPY_SDR_TIMEOUT;
        advance();
        if (gone_ || !active_[SOAPY_SDR_TX]) return SOAPY_SDR_STREAM_ERROR;
        if (!sending_) dry_at_ = std::max(dry_at_, Clock::now() + seconds(LATENCY_S));
        const size_t count = std::min(most, mtu_);
        for (size_t at = 0; at < count; at++)
            if (finder_.take(static_cast<const Sample *>(buffers[0])[at]))
                changes_.emplace_back(dry_at_ + seconds((at + 1.0 - finder_.age()) / rate_hz_), finder_.period);
        dry_at_ += seconds(count / rate_hz_);
        sending_ = true;
        if (flags & SOAPY_SDR_END_BURST && count == most) end_burst();
        changed_.notify_all();
        return count;
    }

    int readStreamStatus(SoapySDR::Stream *, size_t &, int &, long long &, long) override {
        Lock lock(mutex_);
        advance();
        return underflows_ ? (underflows_--, SOAPY_SDR_UNDERFLOW) : SOAPY_SDR_TIMEOUT;
    }

private:
    bool is_tx(SoapySDR::Stream *stream) const { return (void *)stream == &active_[SOAPY_SDR_TX]; }
    static std::string key(const std::string &name, int way) { return name + (way == SOAPY_SDR_TX ? " tx" : " rx"); }
    double get(const std::string &name, int way) const { return std::stod(control_.ask("get " + key(name, way))); }
    void set(const std::string &name, int way, double value) {
        control_.ask("set " + key(name, way) + " " + std::to_string(value));
    }

    // One capture's packets, which end with an empty one. Those of a capture that was given up are dropped.
    void fetch() {
        awaited_--;
        for (Packet packet; data_.read(&packet.header, sizeof packet.header), packet.header.count;) {
            packet.samples.resize(std::max(packet.header.count, 0));
            data_.read(packet.samples.data(), packet.samples.size() * sizeof(Sample));
            if (!awaited_) packets_.push_back(packet);
        }
    }

    void end_burst() {
        changes_.emplace_back(dry_at_, Samples());
        finder_.clear();
        sending_ = false;
    }

    // Tells the simulator of every change that has reached the antenna. The caller holds the mutex.
    void advance() {
        if (sending_ && Clock::now() >= dry_at_) end_burst(), underflows_++;
        for (; !changes_.empty() && changes_.front().first <= Clock::now(); changes_.pop_front()) {
            try {
                control_.ask("play " + std::to_string(changes_.front().second.size()), changes_.front().second);
            } catch (const std::runtime_error &) {
                gone_ = true;
            }
        }
    }

    mutable Connection control_;
    Connection data_;
    std::string serial_;
    bool has_clock_, full_duplex_, active_[2] = {false, false};
    size_t mtu_;
    double gains_[2][2], rate_hz_ = 1;

    std::deque<Packet> packets_;
    int awaited_ = 0;

    std::mutex mutex_;
    std::condition_variable changed_;
    std::thread dac_;
    PeriodFinder finder_;
    std::deque<std::pair<Clock::time_point, Samples>> changes_;
    Clock::time_point dry_at_ = Clock::now();
    bool sending_ = false, closing_ = false, gone_ = false;
    int underflows_ = 0;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &) { return {}; }

SoapySDR::Device *make(const SoapySDR::Kwargs &arguments) {
    if (!arguments.count("port")) throw std::runtime_error("give the port that `ris-testbed emulate` wrote");
    return new VirtualRadio(std::stoi(arguments.at("port")));
}

const SoapySDR::Registry registered("ris_virtual", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
