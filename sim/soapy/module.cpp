// A SoapySDR device module whose radio is in the simulator: sim/soapy/server.py, on 127.0.0.1 at the argument `port`.
//
// The transmit queue is here, since it must run dry in real time, however busy the simulator is. The module writes each
// sample into a ring that the simulator reads too (sim/soapy/ring.py), at the moment when it will be on the air.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <deque>
#include <mutex>
#include <sstream>
#include <stdexcept>
#include <utility>

namespace {

using Sample = std::complex<float>;
using Samples = std::vector<Sample>;
using Lock = std::unique_lock<std::mutex>;

const double LATENCY_S = 2e-3;  // from a write into an empty queue to the antenna
const double QUEUE_S = 0.75;
const int64_t RING_SAMPLES = 1 << 23;

double monotonic_s() {
    timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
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

    bool is_gone() {
        char letter;
        const ssize_t count = recv(socket_, &letter, 1, MSG_PEEK | MSG_DONTWAIT);
        return count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR);
    }

    std::string ask(const std::string &line) {
        Lock lock(mutex_);
        write(line + "\n");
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

struct Ring {
    std::atomic<int64_t> begin, end;
    int16_t words[RING_SAMPLES][2];

    static Ring *map(const std::string &path) {
        const int file = open(path.c_str(), O_RDWR);
        void *ring = mmap(nullptr, sizeof(Ring), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        close(file);
        if (ring == MAP_FAILED) throw std::runtime_error("cannot map " + path);
        return static_cast<Ring *>(ring);
    }

    // Zeros up to sample `first`.
    void skip_to(int64_t first) {
        if (first - end > RING_SAMPLES / 2 || begin == end) begin = end = first;
        for (int64_t at = end; at < first; at++) std::fill_n(words[at % RING_SAMPLES], 2, 0);
        end = std::max<int64_t>(end, first);
    }

    // The DAC has 12 bits. Samples beyond full scale wrap around.
    void append(const Samples &samples) {
        int64_t at = end;
        for (const Sample &sample : samples) {
            int16_t *word = words[at++ % RING_SAMPLES];
            word[0] = int16_t(int(sample.real() * 2048) * 16);
            word[1] = int16_t(int(sample.imag() * 2048) * 16);
        }
        end = at;
    }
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
        std::istringstream answer(control_.ask("open"));
        answer.imbue(std::locale::classic());
        answer >> serial_ >> key_ >> has_clock_ >> full_duplex_ >> packet_ >> joined_packets_ >> primed_packets_;
        for (int way : {SOAPY_SDR_RX, SOAPY_SDR_TX}) answer >> gains_[way][0] >> gains_[way][1];
        std::string path;
        std::getline(answer >> std::ws, path);
        ring_ = Ring::map(path);
    }
    ~VirtualRadio() override { munmap(ring_, sizeof(Ring)); }

    std::string getDriverKey() const override { return key_; }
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
    void setGain(int way, size_t, const std::string &stage, double gain_db) override { set(stage, way, gain_db); }
    double getGain(int way, size_t, const std::string &stage) const override { return get(stage, way); }
    void setFrequency(int way, size_t, double hz, const SoapySDR::Kwargs &) override { set("frequency", way, hz); }
    double getFrequency(int way, size_t) const override { return get("frequency", way); }
    void setSampleRate(int way, size_t, double hz) override { set("rate", way, hz); }
    double getSampleRate(int way, size_t) const override { return get("rate", way); }

    SoapySDR::Stream *setupStream(int way, const std::string &format, const std::vector<size_t> &,
                                  const SoapySDR::Kwargs &) override {
        if (format != SOAPY_SDR_CF32) throw std::runtime_error("only CF32 is offered");
        return reinterpret_cast<SoapySDR::Stream *>(&active_[way]);
    }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return packet_ * joined_packets_; }

    int activateStream(SoapySDR::Stream *stream, int, long long, size_t count) override {
        if (count) return SOAPY_SDR_NOT_SUPPORTED;
        if (!is_tx(stream)) return data_.write("listen\n"), active_[SOAPY_SDR_RX] = true, 0;
        Lock lock(mutex_);
        std::istringstream answer(control_.ask("samples"));
        answer.imbue(std::locale::classic());
        answer >> origin_s_ >> origin_sample_ >> rate_hz_;
        if (primed_packets_) {
            ring_->skip_to(now_sample() + primed_packets_ * packet_);
            underflowed_ = sending_ = true;
        }
        return active_[SOAPY_SDR_TX] = true, 0;
    }

    // What was not read stays, and comes first after the next start: without a clock, only a half-read packet.
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        active_[is_tx(stream) ? SOAPY_SDR_TX : SOAPY_SDR_RX] = false;
        if (!is_tx(stream) && !has_clock_) {
            packets_.resize(!packets_.empty() && packets_.front().samples.size() % packet_);
            unwanted_ = awaited_;
        }
        if (is_tx(stream) && primed_packets_) {  // its transfers are cancelled
            Lock lock(mutex_);
            ring_->end = std::min<int64_t>(ring_->end, now_sample());
            ring_->begin = std::min(ring_->begin.load(), ring_->end.load());
            held_.clear();
            sending_ = false;
        }
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t most, int &flags, long long &time_ns,
                   long timeout_us) override {
        if (!active_[SOAPY_SDR_RX]) return SOAPY_SDR_STREAM_ERROR;
        size_t filled = 0;
        while (filled < most && (!filled || joined_packets_ > 1) && has_packet(timeout_us)) {
            Packet &packet = packets_.front();
            if (const int code = packet.header.count; code < 0) return packets_.pop_front(), code;
            if (!filled) flags = packet.header.flags, time_ns = packet.header.time_ns;
            const size_t count = std::min(most - filled, packet.samples.size());
            std::copy_n(packet.samples.begin(), count, static_cast<Sample *>(buffers[0]) + filled);
            filled += count;
            packet.samples.erase(packet.samples.begin(), packet.samples.begin() + count);
            packet.header.flags = 0;  // the rest of a packet has no timestamp
            if (packet.samples.empty()) packets_.pop_front();
        }
        return filled ? int(filled) : SOAPY_SDR_TIMEOUT;
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t most, int &flags, long long,
                    long timeout_us) override {
        const double full_us = 1e6 * ((ring_->end - now_sample() - in_flight()) / rate_hz_ - QUEUE_S);
        if (full_us > 0) usleep(std::min<double>(full_us, timeout_us));
        if (full_us > timeout_us) return SOAPY_SDR_TIMEOUT;
        Lock lock(mutex_);
        if (control_.is_gone() || !active_[SOAPY_SDR_TX]) return SOAPY_SDR_STREAM_ERROR;
        const Sample *samples = static_cast<const Sample *>(buffers[0]);
        const size_t count = std::min(most, packet_ * joined_packets_ - held_.size());
        held_.insert(held_.end(), samples, samples + count);
        if (primed_packets_ && held_.size() < packet_) return count;
        notice_underflow();
        if (!sending_) ring_->skip_to(now_sample() + int64_t(LATENCY_S * rate_hz_));
        ring_->append(held_);
        held_.clear();
        sending_ = primed_packets_ || !(flags & SOAPY_SDR_END_BURST && count == most);
        return count;
    }

    int readStreamStatus(SoapySDR::Stream *, size_t &, int &, long long &, long) override {
        Lock lock(mutex_);
        notice_underflow();
        return std::exchange(underflowed_, false) ? SOAPY_SDR_UNDERFLOW : SOAPY_SDR_TIMEOUT;
    }

private:
    bool is_tx(SoapySDR::Stream *stream) const { return (void *)stream == &active_[SOAPY_SDR_TX]; }
    static std::string key(const std::string &name, int way) { return name + (way == SOAPY_SDR_TX ? " tx" : " rx"); }
    double get(const std::string &name, int way) const { return std::stod(control_.ask("get " + key(name, way))); }
    void set(const std::string &name, int way, double value) {
        control_.ask("set " + key(name, way) + " " + std::to_string(value));
    }

    // Asks the simulator for more if there is none. Its answer is some packets, and then an empty one.
    bool has_packet(long timeout_us) {
        while (packets_.empty()) {
            if (!std::exchange(awaited_, true)) data_.write("receive\n");
            if (!data_.readable(timeout_us)) return false;
            for (Packet packet; data_.read(&packet.header, sizeof packet.header), packet.header.count;) {
                packet.samples.resize(std::max(packet.header.count, 0));
                data_.read(packet.samples.data(), packet.samples.size() * sizeof(Sample));
                if (!unwanted_) packets_.push_back(packet);
            }
            awaited_ = unwanted_ = false;
        }
        return true;
    }

    int64_t now_sample() const { return std::ceil(origin_sample_ + (monotonic_s() - origin_s_) * rate_hz_); }
    int64_t in_flight() const { return primed_packets_ ? (primed_packets_ - 1) * packet_ : 0; }

    // A radio with packets in flight fills each one that comes back, if need be with zeros. The caller holds the mutex.
    void notice_underflow() {
        const int64_t missing = now_sample() + in_flight() - ring_->end;
        if (!sending_ || missing <= 0) return;
        underflowed_ = true;
        sending_ = primed_packets_;
        if (primed_packets_) ring_->skip_to(ring_->end + (missing / packet_ + 1) * packet_);
    }

    mutable Connection control_;
    Connection data_;
    std::string serial_, key_;
    bool has_clock_, full_duplex_, active_[2] = {false, false};
    size_t packet_, joined_packets_, primed_packets_;
    double gains_[2][2];

    std::deque<Packet> packets_;
    bool awaited_ = false, unwanted_ = false;

    std::mutex mutex_;
    Ring *ring_;
    Samples held_;
    double origin_s_ = 0, origin_sample_ = 0, rate_hz_ = 1;
    bool sending_ = false, underflowed_ = false;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &) { return {}; }

SoapySDR::Device *make(const SoapySDR::Kwargs &arguments) {
    if (!arguments.count("port")) throw std::runtime_error("give the port that `ris-testbed emulate` wrote");
    return new VirtualRadio(std::stoi(arguments.at("port")));
}

const SoapySDR::Registry registered("ris_virtual", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
